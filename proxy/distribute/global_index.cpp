#include "proxy/distribute/global_index.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/spare_storage.hpp"
#include "proxy/rtree/build.hpp"
#include "proxy/ssql/node_views.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/inval.h>
}

namespace geoshard::proxy {

int64_t new_storage() {
  return std::stoll(*sql_value("SELECT nextval('geoshard_internal.storage')"));
}

void record_fragment(TableId table, const Fragment& fragment, const Position& start) {
  using std::to_string;
  run_sql("DELETE FROM geoshard_internal.fragment WHERE table_id = $1::int AND fragment = $2::int",
          {to_string(table), to_string(fragment.id)});
  run_sql(R"(
      INSERT INTO geoshard_internal.fragment
        (table_id, fragment, node_id, storage, rows, bytes, load, cover, start_key, start_row_id)
      VALUES ($1::int, $2::int, nullif($3::int, 0), $4::bigint, $5::bigint, $6::bigint, $7::float8,
              $8::bytea, $9::bigint, $10::bigint))",
          {to_string(table), to_string(fragment.id), to_string(fragment.node),
           to_string(fragment.storage), to_string(fragment.rows), to_string(fragment.bytes),
           to_string(fragment.load), to_hex(fragment.cover.encode()), to_string(start.key),
           to_string(start.row_id)});
}

void copy_global_index(TableId table, std::span<const NodeId> nodes) {
  const std::string columns = "table_id, fragment, node_id, storage, rows, bytes, load, cover";
  std::vector<pg::Statement> group{{"DELETE FROM geoshard_node.global_index WHERE table_id = $1",
                                    {pg::Parameter::number(table)}}};
  for (const pg::TextRow& entry :
       run_sql("SELECT " + columns + " FROM geoshard_internal.fragment WHERE table_id = $1::int",
               {std::to_string(table)})) {
    pg::Statement& insert = group.emplace_back();
    insert.sql = "INSERT INTO geoshard_node.global_index (" + columns +
                 ") VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    for (const auto& value : entry) insert.parameters.push_back({value, false});
  }
  run_on_nodes(nodes, group);
  refresh_node_views(table, nodes);
  note_written(table);
}

void publish_layout(TableId table, Oid shell) {
  run_sql(
      "UPDATE geoshard_internal.distributed_table SET version = DEFAULT WHERE table_id = $1::int",
      {std::to_string(table)});
  copy_global_index(table, node_ids());
  pg::call(CacheInvalidateRelcacheByRelid, shell);
  pg::call(CommandCounterIncrement);
}

void forget_table(TableId table) {
  hold_membership();
  forget_rtree(table);
  const pg::TextRow id{std::to_string(table)};
  const std::vector<pg::TextRow> fragments = run_sql(
      "DELETE FROM geoshard_internal.fragment WHERE table_id = $1::int RETURNING node_id, storage",
      id);
  run_sql("DELETE FROM geoshard_internal.cover_growth WHERE table_id = $1::int", id);
  run_sql("DELETE FROM geoshard_internal.size_change WHERE table_id = $1::int", id);
  drop_directory(
      to_oid(*sql_value("DELETE FROM geoshard_internal.distributed_table WHERE table_id = $1::int "
                        "RETURNING directory::oid",
                        id)));

  const std::vector<NodeId> nodes = node_ids();
  copy_global_index(table, nodes);
  std::vector<pg::ReplyPtr> replies;
  for (const NodeId node : nodes) {
    std::string tables;
    for (const pg::TextRow& fragment : fragments) {
      if (fragment[0] && std::stoi(*fragment[0]) != node) continue;
      tables += (tables.empty() ? "" : ", ") + storage_name(std::stoll(*fragment[1]));
    }
    if (tables.empty()) continue;
    // A fragment that a node has lost must not make its table impossible to drop.
    replies.push_back(connection_for_write(node)->send({"DROP TABLE IF EXISTS " + tables}));
  }
  pg::await(replies);
  drop_spare_storage_of(table);
}

}  // namespace geoshard::proxy
