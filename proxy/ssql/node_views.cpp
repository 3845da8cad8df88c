#include "proxy/ssql/node_views.hpp"

#include <algorithm>

#include "extension/core/index/copies.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/pg_namespace.h>
#include <storage/lmgr.h>
}

namespace geoshard::proxy {

using pg::Parameter;

pg::Statement drop_node_view(TableId table) {
  return {"SELECT geoshard_node.drop_view($1)", {Parameter::number(table)}};
}

void refresh_node_views(TableId table, std::span<const NodeId> nodes) {
  const std::vector<pg::TextRow> found = run_sql(
      "SELECT shell::oid, boundary FROM geoshard_internal.distributed_table WHERE table_id = "
      "$1::int",
      {std::to_string(table)});
  if (found.empty()) {
    run_on_nodes(nodes, {drop_node_view(table)});
    return;
  }
  const Oid shell = to_oid(*found[0][0]);
  Relation opened = pg::call(table_open, shell, AccessShareLock);
  const StoredColumns stored(opened);
  pg::call(table_close, opened, NoLock);
  std::string columns;
  std::string nulls;
  for (size_t i = 0; i < stored.names.size(); ++i) {
    const std::string comma = i > 0 ? ", " : "";
    columns += comma + stored.names[i];
    nulls += comma + "NULL::" + pg::call(pg::stored_type_name, stored.types[i]) + " AS " +
             stored.names[i];
  }
  const Oid schema = pg::call(get_rel_namespace, shell);
  claim_node_schema(schema, nodes);
  run_on_nodes(nodes,
               {{"SELECT geoshard_node.refresh_view($1, $2, $3, $4, $5, $6)",
                 {Parameter::number(table), Parameter::text(pg::call(get_namespace_name, schema)),
                  Parameter::text(pg::call(get_rel_name, shell)), Parameter::text(columns),
                  Parameter::text(nulls),
                  found[0][1] == "clone" ? Parameter::text(kIsNoCopy) : Parameter::null()}}});
}

void claim_node_schema(Oid schema, std::span<const NodeId> nodes) {
  const Parameter name = Parameter::text(pg::call(get_namespace_name, schema));
  const auto answers = run_on_nodes(nodes, {{"SELECT geoshard_node.has_schema($1)", {name}}});
  const auto is_yes = [](const pg::ReplyPtr& reply) { return reply->rows.at(0).at(0) == "t"; };
  if (std::all_of(answers.begin(), answers.end(), is_yes)) return;
  // Two transactions that both create it must wait here, where a deadlock would be seen. The
  // server never locks a part of a schema, so this tag is ours.
  pg::call(LockDatabaseObject, NamespaceRelationId, schema, 1, ExclusiveLock);
  run_on_nodes(nodes, {{"SELECT geoshard_node.claim_schema($1)", {name}}});
}

void release_node_schema(const std::string& name) {
  run_on_nodes(node_ids(), {{"SELECT geoshard_node.release_schema($1)", {Parameter::text(name)}}});
}

}  // namespace geoshard::proxy
