#include "proxy/analyze/analyze.hpp"

#include <algorithm>

#include "extension/pg/remote/wait.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/analyze/row_estimate.hpp"
#include "proxy/analyze/statistics.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/distribute/stored_rows.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/write/backlog.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/table.h>
#include <access/xact.h>
#include <utils/inval.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// The sample is held in memory, large values and all, so for wide rows it shrinks, down to this.
constexpr double kFewestRows = 300;

struct Size {
  int64_t rows = 0;
  int64_t bytes = 0;

  friend bool operator==(const Size&, const Size&) = default;
};

void analyze_fragments(const TableInfo& table, List* column_names) {
  std::string columns;
  for (auto* name : pg::each<String>(column_names)) {
    columns += (columns.empty() ? " (" : ", ") + quoted_name(name->sval);
  }
  if (!columns.empty()) columns += ")";
  std::vector<pg::ReplyPtr> replies;
  for (const auto& [node, storages] : holdings_of(table)) {
    std::vector<pg::Statement> group;
    for (const int64_t storage : storages) {
      group.push_back({"ANALYZE " + storage_name(storage) + columns});
    }
    // A node allows it in a read-only session, as the proxy does in a read-only transaction.
    const ConnectionPtr connection =
        XactReadOnly ? connection_for_read(node) : connection_for_write(node);
    replies.push_back(connection->send(std::move(group)));
  }
  pg::await(replies);
}

/// Writers go on meanwhile, so the global index gets the difference between what the nodes and the
/// catalog show to one snapshot.
Size measure_fragments(const TableInfo& table) {
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
  const std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  std::map<FragmentId, Size> recorded;
  for (const char* index : {"fragment_pkey", "size_change_table_idx"}) {
    pg::scan_catalog({"geoshard_internal", index}, Int32GetDatum(table.id), snapshot,
                     [&](const auto& row) {
                       Size& size = recorded[DatumGetInt32(row.datum("fragment"))];
                       size.rows += DatumGetInt64(row.datum("rows"));
                       size.bytes += DatumGetInt64(row.datum("bytes"));
                     });
  }
  std::vector<pg::ReplyPtr> replies;
  const pg::Parameter view = pg::Parameter::bytes(encode_view(snapshot));
  for (const Fragment& fragment : layout->fragments) {
    const NodeId node = fragment.node == kEveryNode ? node_ids().at(0) : fragment.node;
    replies.push_back(
        connection_for_read(node)->send({"SELECT * FROM geoshard_node.measure($1, $2)",
                                         {pg::Parameter::number(fragment.storage), view}}));
  }
  pg::await(replies);
  pg::call(UnregisterSnapshot, snapshot);

  Size total;
  for (size_t i = 0; i < replies.size(); ++i) {
    const pg::TextRow& row = replies[i]->rows.at(0);
    const Size real{std::stoll(row.at(0).value()), std::stoll(row.at(1).value())};
    total = {total.rows + real.rows, total.bytes + real.bytes};
    const FragmentId id = layout->fragments[i].id;
    if (real == recorded[id] || XactReadOnly) continue;
    add_size_change(table.id, id, real.rows - recorded[id].rows, real.bytes - recorded[id].bytes,
                    pg::call(GetCurrentCommandId, true));
  }
  pg::call(CommandCounterIncrement);
  if (!XactReadOnly && !IsolationUsesXactSnapshot()) fold_backlog(table);
  return total;
}

/// Every row has the same chance. Whole pages would not do, since neighbours share them.
std::vector<HeapTuple> draw_sample(Relation shell, const TableInfo& table, double share) {
  MemoryContext memory = CurrentMemoryContext;
  std::vector<HeapTuple> sample;
  read_shell_rows(shell, table, share, [&](TupleTableSlot* row, int64_t /*row_id*/) {
    const pg::ContextScope scope(memory);
    sample.push_back(pg::call(ExecCopySlotHeapTuple, row));
  });
  return sample;
}

size_t update_statistics(Relation shell, const TableInfo& table, List* column_names,
                         const Size& size) {
  StatisticsPlan* plan = pg::call(plan_statistics, shell, column_names);
  const auto rows = static_cast<double>(size.rows);
  const double affordable =
      maintenance_work_mem * 1024.0 / std::max(static_cast<double>(size.bytes) / rows, 1.0);
  const double wanted =
      std::min<double>(pg::call(rows_wanted, plan), std::max(affordable, kFewestRows));
  std::vector<HeapTuple> sample = draw_sample(shell, table, wanted / rows);
  if (sample.empty()) return 0;
  const int count = static_cast<int>(sample.size());
  pg::call(store_statistics, plan, sample.data(), count, std::max<double>(rows, count));
  return sample.size();
}

}  // namespace

void analyze_table(const TableInfo& table, List* column_names, bool is_verbose) {
  analyze_fragments(table, column_names);
  const Size size = measure_fragments(table);
  Relation shell = pg::call(table_open, table.shell, NoLock);
  size_t sampled = 0;
  MemoryContext memory = pg::call([] {
    return AllocSetContextCreate(CurrentMemoryContext, "geoshard analyze", ALLOCSET_DEFAULT_SIZES);
  });
  if (const pg::ContextScope scope(memory); size.rows > 0) {
    pg::run_as(shell->rd_rel->relowner,
               [&] { sampled = update_statistics(shell, table, column_names, size); });
  }
  pg::call([&] {
    MemoryContextDelete(memory);
    ereport(is_verbose ? INFO : DEBUG2,
            errmsg("\"%s\": the nodes hold " INT64_FORMAT " rows; %zu rows in sample",
                   RelationGetRelationName(shell), size.rows, sampled));
    set_row_estimate(shell, static_cast<double>(size.rows));
    CacheInvalidateRelcache(shell);
    table_close(shell, NoLock);
    CommandCounterIncrement();
  });
}

}  // namespace geoshard::proxy
