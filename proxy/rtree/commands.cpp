// build_rtree, drop_rtree, rtree_statistics and rtree_accesses.

#include "extension/core/rtree/packing.hpp"
#include "extension/core/rtree/tree.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/wait.hpp"
#include "extension/pg/result_row.hpp"
#include "proxy/catalog/access.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/route.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rtree/build.hpp"
#include "proxy/rtree/query_tree.hpp"
#include "proxy/write/row_sender.hpp"

extern "C" {
#include <funcapi.h>
#include <storage/lmgr.h>
#include <tcop/utility.h>
#include <utils/inval.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// Keeps out DDL, moves and other builds, but no reader or writer.
TableInfo lock_to_change_tree(Oid shell, const char* command) {
  pg::call(PreventCommandIfReadOnly, command);
  // A statement counts as one edit, so a part that had only its first rows would pass for fresh.
  if (RowSender::is_any_at_work()) {
    throw Error(sqlstate::kObjectInUse,
                std::string(command) + " cannot run while a distributed table is being written to")
        .with_hint("Call it after that statement.");
  }
  // Before the lock, so that a stranger cannot hold others up, and again after it.
  managed_table(shell);
  pg::call(require_owner, shell);
  hold_membership();
  pg::call(LockRelationOid, shell, ShareUpdateExclusiveLock);
  const TableInfo table = managed_table(shell);
  pg::call(require_owner, shell);
  check_own_writes_visible(table);
  check_rtree_is_latest(table);
  return table;
}

TableInfo lock_to_inspect_tree(Oid shell) {
  pg::call(LockRelationOid, shell, AccessShareLock);
  const TableInfo table = managed_table(shell);
  require_right_to_summarize(table);
  check_own_writes_visible(table);
  RowSender::share_work_so_far(table.id);
  return table;
}

[[noreturn]] void reject_missing_tree(const TableInfo& table) {
  throw Error(sqlstate::kUndefinedObject, "table " + table_label(table.shell) + " has no R-tree")
      .with_hint("geoshard.build_rtree makes one.");
}

void add_statistics(FunctionCallInfo fcinfo, const QueryTree& stored, double window_fraction) {
  const rtree::Tree tree(stored.parts(), nullptr, 0);
  const rtree::Branch root = tree.root();
  uint64_t bytes = 0;
  for (const rtree::Part& part : tree.parts()) bytes += part.bytes;
  pg::add_result_row(
      fcinfo, {pg::bytea_datum(stored.method()), UInt32GetDatum(root.rows > 0 ? root.height : 0),
               UInt64GetDatum(tree.census().nodes), Float8GetDatum(tree.census().fill()),
               UInt64GetDatum(root.rows + tree.empties().rows), UInt64GetDatum(bytes),
               UInt32GetDatum(tree.parts().size()), UInt32GetDatum(stored.stale_parts()),
               Int64GetDatum(stored.stale_rows()),
               Float8GetDatum(tree.census().predicted_accesses(root.box, window_fraction))});
}

pg::TextRow search_on_a_node(QueryTree& tree, const Box& window, Snapshot snapshot) {
  using pg::Parameter;
  constexpr int64_t kStash = 0;  // queries number theirs from one
  pg::Spool pages;
  tree.pack_stale_parts(pages);
  std::string box;
  append_value(box, window);
  pg::Statement search{
      .sql = "SELECT * FROM geoshard_node.search_rtree($1, $2, $3, $4)",
      .parameters = {Parameter::bytes(tree.describe()), Parameter::number(kStash),
                     Parameter::bytes(encode_view(snapshot)), Parameter::bytes(std::move(box))},
      .prepare = true};

  const ConnectionPtr connection = connection_for_read(any_live_node(snapshot));
  const pg::ReplyPtr reply = connection->begin_group();
  while (!pages.empty()) {
    connection->add({.sql = "SELECT FROM geoshard_node.stash($1, $2)",
                     .parameters = {Parameter::number(kStash), Parameter::bytes(pages.pop())},
                     .prepare = true});
    pg::flush(*connection);
  }
  connection->add(std::move(search));
  connection->end_group();
  return pg::await(reply).rows.back();
}

}  // namespace
}  // namespace geoshard::proxy

using namespace geoshard;
using namespace geoshard::proxy;

GEOSHARD_FUNCTION(geoshard_build_rtree) {
  refuse_nulls(fcinfo, {"tbl", "method"});
  const std::string method(pg::varlena_bytes(PG_GETARG_DATUM(1)));
  rtree::method_named(method);
  const TableInfo table = lock_to_change_tree(PG_GETARG_OID(0), "build_rtree");
  if (table.geom_attnum == InvalidAttrNumber) {
    throw Error(sqlstate::kUndefinedColumn,
                "table " + table_label(table.shell) + " has no geometry or geography column")
        .with_hint(
            "If it got one after it was replicated, undistribute it and replicate it again.");
  }
  const size_t packed = build_rtree(table.id, method);
  pg::call(CacheInvalidateRelcacheByRelid, table.shell);  // for the plans that could use it
  PG_RETURN_UINT32(packed);
}

GEOSHARD_FUNCTION(geoshard_drop_rtree) {
  refuse_nulls(fcinfo, {"tbl"});
  const TableInfo table = lock_to_change_tree(PG_GETARG_OID(0), "drop_rtree");
  if (read_tree_method(table.id, nullptr).empty()) reject_missing_tree(table);
  forget_rtree(table.id);
  pg::call(CacheInvalidateRelcacheByRelid, table.shell);
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_rtree_statistics) {
  const double window_fraction = PG_GETARG_FLOAT8(1);
  if (!(window_fraction >= 0 && window_fraction <= 1)) {
    throw Error(sqlstate::kInvalidParameterValue, "window_fraction must be between 0 and 1")
        .with_hint("It is a share of the area of the table's extent: 0.01 is 1%.");
  }
  const TableInfo table = lock_to_inspect_tree(PG_GETARG_OID(0));
  Snapshot snapshot = pg::call(GetActiveSnapshot);
  const QueryTree tree(table.id, read_layout(table, snapshot)->fragments, snapshot);
  pg::call(InitMaterializedSRF, fcinfo, 0);
  if (tree.is_built()) add_statistics(fcinfo, tree, window_fraction);
  return Datum{0};
}

GEOSHARD_FUNCTION(geoshard_rtree_accesses) {
  const TableInfo table = lock_to_inspect_tree(PG_GETARG_OID(0));
  Snapshot snapshot = pg::call(GetActiveSnapshot);
  QueryTree tree(table.id, read_layout(table, snapshot)->fragments, snapshot);
  if (!tree.is_built() || table.geom_attnum == InvalidAttrNumber) reject_missing_tree(table);
  const pg::TextRow counts =
      search_on_a_node(tree, pg::stored_geometry_header(PG_GETARG_DATUM(1)).box(), snapshot);
  return pg::result_row(fcinfo, {Int64GetDatum(std::stoll(counts.at(0).value())),
                                 Int64GetDatum(std::stoll(counts.at(1).value()))});
}
