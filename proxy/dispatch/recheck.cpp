#include "proxy/dispatch/recheck.hpp"

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/row_identity.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/dispatch/fragment_reader.hpp"

extern "C" {
#include <executor/executor.h>
}

namespace geoshard::proxy {
namespace {

/// What gets locked is the row's entry in the directory.
int64_t locked_row(TupleTableSlot* entry) SERVER_STYLE {
  bool is_null = false;
  return TupIsNull(entry) ? 0 : DatumGetInt64(slot_getattr(entry, kDirectoryRowId, &is_null));
}

int64_t joined_row(const EPQState& recheck, const ExecAuxRowMark* mark) SERVER_STYLE {
  bool is_null = false;
  const Datum tid = ExecGetJunkAttribute(recheck.origslot, mark->ctidAttNo, &is_null);
  return is_null ? 0 : pg::row_of_tid(reinterpret_cast<ItemPointer>(DatumGetPointer(tid)));
}

std::vector<NodeStream> ask_for_row(const TableInfo& table, int64_t row_id, Selection selection,
                                    Snapshot latest) {
  add_condition(selection.filter, kRowIdColumn + (" = " + std::to_string(row_id)));
  std::map<NodeId, std::vector<int64_t>> by_node;
  const std::shared_ptr<const Layout> layout = read_layout(table, latest);
  for (const Fragment& fragment : layout->fragments) {
    by_node[fragment.node].push_back(fragment.storage);
  }
  std::vector<NodeStream> sources;
  for (const auto& [node, storage] : by_node) {
    sources.push_back(NodeStream::open(node != kEveryNode ? node : any_live_node(latest),
                                       select_from_storage(selection, storage), latest));
  }
  return sources;
}

void fetch_latest(const PlanInput& input, int64_t row_id, const Values& values, Snapshot latest,
                  Shipment& shipment) {
  TableInfo table{};
  pg::call(find_table, input.table, &table);
  const std::string filter = SqlRenderer(values, nullptr).render(input.filter);
  auto sources = ask_for_row(table, row_id, {input.columns, input.outputs, filter}, latest);
  while (auto batch = next_batch_of_any(sources)) shipment.batches.push(std::move(*batch));
  shipment.rows = 1;
  if (table.geom_attnum == InvalidAttrNumber) return;

  // Its cover spares the other tables' rows that are far from it.
  const Oid type[] = {pg::call(get_atttype, table.shell, table.geom_attnum)};
  FragmentReader reader(ask_for_row(table, row_id, {input.columns, input.geometry_column}, latest),
                        type);
  CoverBuilder cover;
  Datum geometry = 0;
  for (bool is_null = false; reader.next(&geometry, &is_null);) {
    if (!is_null) cover.add(pg::stored_geometry(geometry));
  }
  shipment.cover = std::move(cover).finish();
}

}  // namespace

RemotePlan bind_recheck(const RemotePlan& plan, int first_relid, const EPQState& recheck,
                        Snapshot latest, Bindings& bindings) {
  RemotePlan changed = plan;
  changed.inputs = {};
  for (int i = 0; i < plan.inputs.size(); ++i) {
    PlanInput& input = *pg::call([&] { return &changed.inputs.push_back(plan.inputs[i]); });
    if (input.child != kNone) continue;
    const Index entry = input.range_entry + first_relid - plan.first_relid - 1;
    const ExecAuxRowMark* mark = recheck.relsubs_rowmark[entry];
    if (mark != nullptr && AttributeNumberIsValid(mark->ctidAttNo)) {
      bindings.only_rows[i] = pg::call(joined_row, recheck, mark);
    }
    if (recheck.relsubs_slot[entry] == nullptr) continue;

    const int64_t row_id = pg::call(locked_row, recheck.relsubs_slot[entry]);
    if (plan.inputs.size() == 1) {
      bindings.only_rows[i] = row_id;
      bindings.snapshot = latest;
      continue;
    }
    // A query has one snapshot, so the newer row is sent with it, to a node that does all the work.
    fetch_latest(input, row_id, bindings.values, latest, bindings.shipments[i]);
    input.child = i;
    changed.anchor = kNone;
  }
  return changed;
}

}  // namespace geoshard::proxy
