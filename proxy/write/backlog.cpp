#include "proxy/write/backlog.hpp"

#include <cmath>

#include "extension/pg/postgis.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/catalog/upkeep.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <access/genam.h>
#include <access/heapam.h>
#include <access/xact.h>
#include <catalog/namespace.h>
#include <storage/lmgr.h>
#include <utils/inval.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr const char* kSchema = "geoshard_internal";
constexpr pg::CatalogIndex kGrowth{kSchema, "cover_growth_table_idx"};

constexpr double kLeastLargeChange = 500;
constexpr double kLargeShare = 0.1;
constexpr std::chrono::seconds kRetryWhenBusy(5);

bool folds_upon_commit = false;

/// Each of the tables has one index, on its first column.
void insert_row(const char* name, Datum* values, CommandId command) SERVER_STYLE {
  Relation table =
      table_open(get_relname_relid(name, get_namespace_oid(kSchema, false)), RowExclusiveLock);
  Relation index = index_open(linitial_oid(RelationGetIndexList(table)), RowExclusiveLock);
  bool* nulls = pg::allocate<bool>(RelationGetNumberOfAttributes(table));
  HeapTuple row = heap_form_tuple(RelationGetDescr(table), values, nulls);
  heap_insert(table, row, command, 0, nullptr);
  index_insert(index, values, nulls, &row->t_self, table, UNIQUE_CHECK_NO, false, nullptr);
  index_close(index, NoLock);
  table_close(table, NoLock);
}

bool fold_growth(const std::string& table) {
  std::map<std::string, Cover> growth;
  for (const pg::TextRow& row : run_sql("DELETE FROM geoshard_internal.cover_growth "
                                        "WHERE table_id = $1::int RETURNING fragment, cover",
                                        {table})) {
    growth[*row[0]].add(Cover::decode(from_hex(*row[1])));
  }
  const std::string entry = " WHERE table_id = $1::int AND fragment = $2::int";
  for (auto& [fragment, cover] : growth) {
    const auto old =
        sql_value("SELECT cover FROM geoshard_internal.fragment" + entry, {table, fragment});
    if (old) cover.add(Cover::decode(from_hex(*old)));
    run_sql("UPDATE geoshard_internal.fragment SET cover = $3::bytea" + entry,
            {table, fragment, to_hex(compacted(cover).encode())});
  }
  return !growth.empty();
}

/// Vertices and crowding are known only to a scan, so new rows are taken to be like the old. Where
/// there are none, a vertex is 16 bytes, and 16 vertices cost as much as a row.
bool fold_sizes(const std::string& table) {
  return !run_sql(R"(
      WITH changes AS (
        DELETE FROM geoshard_internal.size_change WHERE table_id = $1::int RETURNING *
      ), sizes AS (
        SELECT fragment, greatest(f.rows + sum(c.rows), 0) AS rows,
               greatest(f.bytes + sum(c.bytes), 0) AS bytes, bool_or(c.rows < 0) AS has_lost_rows,
               sum(c.edits) AS edits
        FROM changes c JOIN geoshard_internal.fragment f USING (table_id, fragment)
        GROUP BY fragment, f.rows, f.bytes
      )
      UPDATE geoshard_internal.fragment f
      SET rows = s.rows, bytes = s.bytes, edits = f.edits + s.edits,
          edited_at = CASE WHEN s.edits > 0 THEN now() ELSE f.edited_at END,
          loose_since = coalesce(f.loose_since, CASE WHEN s.has_lost_rows THEN now() END),
          load = CASE WHEN t.weight = 'rows' THEN s.rows
                      WHEN t.weight = 'bytes' THEN s.bytes
                      WHEN f.bytes > 0 AND f.load > 0 THEN f.load * s.bytes / f.bytes
                      WHEN t.weight = 'vertices' THEN s.bytes / 16
                      ELSE 2 * s.rows + s.bytes / 256 END
      FROM sizes s, geoshard_internal.distributed_table t
      WHERE f.table_id = $1::int AND f.fragment = s.fragment AND t.table_id = f.table_id
      RETURNING 1)",
                  {table})
              .empty();
}

std::optional<std::chrono::seconds> fold_all() {
  constexpr const char* kTablesWithBacklog = R"(
      SELECT shell::oid FROM geoshard_internal.distributed_table
      WHERE table_id IN (SELECT table_id FROM geoshard_internal.cover_growth
                         UNION SELECT table_id FROM geoshard_internal.size_change))";
  return maintain_idle_tables(kTablesWithBacklog, kRetryWhenBusy, fold_backlog);
}

void schedule_fold_upon_commit(XactEvent event, void* /*argument*/) SERVER_STYLE {
  if (event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT) return;
  if (std::exchange(folds_upon_commit, false) && event == XACT_EVENT_COMMIT) {
    schedule(Job::kMaintain, std::chrono::milliseconds(0));
  }
}

}  // namespace

void add_growth(TableId table, FragmentId fragment, const Cover& cover, CommandId command) {
  const std::string bytes = cover.encode();
  pg::call([&] {
    Datum values[] = {
        Int32GetDatum(table), Int32GetDatum(fragment),
        PointerGetDatum(cstring_to_text_with_len(bytes.data(), static_cast<int>(bytes.size())))};
    insert_row("cover_growth", values, command);
  });
}

void add_size_change(TableId table, FragmentId fragment, int64_t rows, int64_t bytes,
                     CommandId command) {
  Datum values[] = {Int32GetDatum(table), Int32GetDatum(fragment), Int64GetDatum(rows),
                    Int64GetDatum(bytes), Int64GetDatum(0)};
  pg::call([&] { insert_row("size_change", values, command); });
}

void add_edit(TableId table, FragmentId fragment, CommandId command) {
  Datum values[] = {Int32GetDatum(table), Int32GetDatum(fragment), Int64GetDatum(0),
                    Int64GetDatum(0), Int64GetDatum(1)};
  pg::call([&] { insert_row("size_change", values, command); });
}

void announce_size_change(const TableInfo& table, int64_t rows) {
  if (std::abs(static_cast<double>(rows)) < std::max(kLeastLargeChange, kLargeShare * table.rows)) {
    return;
  }
  pg::call(CacheInvalidateRelcacheByRelid, table.shell);
  folds_upon_commit = true;
}

std::map<FragmentId, GrowthBacklog> read_growth_backlogs(TableId table) {
  std::map<FragmentId, GrowthBacklog> backlogs;
  pg::scan_catalog(kGrowth, Int32GetDatum(table), SnapshotSelf, [&](const auto& row) {
    GrowthBacklog& backlog = backlogs[DatumGetInt32(row.datum("fragment"))];
    ++backlog.additions;
    backlog.boxes += row.bytes("cover").size() / sizeof(Box);
  });
  return backlogs;
}

void fold_backlog(const TableInfo& table) {
  hold_membership();
  const std::string id = std::to_string(table.id);
  const bool has_grown = fold_growth(id);
  if (fold_sizes(id) || has_grown) publish_layout(table.id, table.shell);
}

void install_backlog_maintenance() SERVER_STYLE {
  register_maintenance(fold_all);
  RegisterXactCallback(schedule_fold_upon_commit, nullptr);
}

}  // namespace geoshard::proxy
