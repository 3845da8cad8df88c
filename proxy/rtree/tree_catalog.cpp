#include "proxy/rtree/tree_catalog.hpp"

extern "C" {
#include <utils/timestamp.h>
}

namespace geoshard::proxy {
namespace {

void scan_table_rows(const char* index, TableId table, Snapshot snapshot,
                     const std::function<void(const pg::CatalogRow&)>& visit) {
  pg::scan_catalog({"geoshard_internal", index}, Int32GetDatum(table), snapshot, visit);
}

int64_t read_truncations(TableId table, Snapshot snapshot) {
  int64_t truncations = 0;
  scan_table_rows("distributed_table_pkey", table, snapshot,
                  [&](const auto& row) { truncations = DatumGetInt64(row.datum("truncations")); });
  return truncations;
}

}  // namespace

std::string read_tree_method(TableId table, Snapshot snapshot) {
  std::string method;
  scan_table_rows("rtree_pkey", table, snapshot,
                  [&](const auto& row) { method = row.bytes("method"); });
  return method;
}

FragmentStates read_fragment_states(TableId table, Snapshot snapshot) {
  FragmentStates states;
  const auto state_of = [&](const pg::CatalogRow& row) -> FragmentState& {
    return states[DatumGetInt32(row.datum("fragment"))];
  };
  const int64_t truncations = read_truncations(table, snapshot);
  scan_table_rows("fragment_pkey", table, snapshot, [&](const auto& row) {
    state_of(row) = {.node = DatumGetInt32(row.datum("node_id")),
                     .rows = DatumGetInt64(row.datum("rows")),
                     .stamp = {DatumGetInt64(row.datum("storage")),
                               DatumGetInt64(row.datum("edits")), truncations},
                     .quiet_since = DatumGetTimestampTz(row.datum("edited_at"))};
  });
  scan_table_rows("size_change_table_idx", table, snapshot, [&](const auto& row) {
    FragmentState& state = state_of(row);
    const int64_t edits = DatumGetInt64(row.datum("edits"));
    state.rows += DatumGetInt64(row.datum("rows"));
    state.stamp.edits += edits;
    if (edits > 0) state.quiet_since.reset();
  });

  // TRUNCATE takes the rows from older snapshots too.
  const bool is_truncated_since = read_truncations(table, nullptr) != truncations;
  scan_table_rows("rtree_part_pkey", table, snapshot, [&](const auto& row) {
    FragmentState& state = state_of(row);
    const Stamp packed{DatumGetInt64(row.datum("storage")), DatumGetInt64(row.datum("edits")),
                       DatumGetInt64(row.datum("truncations"))};
    state.part = rtree::decode_part(row.bytes("description"));
    state.is_fresh = packed == state.stamp && !is_truncated_since;
  });
  // A transaction's own write may be to a fragment that is newer than its snapshot.
  std::erase_if(states, [](const auto& entry) { return entry.second.stamp.storage == 0; });
  return states;
}

std::string geometry_column_of(TableId table) {
  std::string name;
  scan_table_rows("distributed_table_pkey", table, nullptr, [&](const auto& row) {
    name = pg::call(get_attname, DatumGetObjectId(row.datum("shell")),
                    DatumGetInt16(row.datum("geom_attnum")), false);
  });
  return name;
}

}  // namespace geoshard::proxy
