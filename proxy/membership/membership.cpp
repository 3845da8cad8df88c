// add_node, update_node and remove_node.

#include "proxy/membership/membership.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/address_store.hpp"
#include "extension/pg/remote/node_address.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/distribute/stored_rows.hpp"
#include "proxy/membership/node_check.hpp"
#include "proxy/membership/version_policy.hpp"
#include "proxy/monitor/counters.hpp"
#include "proxy/rebalance/spare_storage.hpp"
#include "proxy/rtree/build.hpp"
#include "proxy/ssql/functions.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <pgstat.h>
#include <storage/lmgr.h>
#include <tcop/tcopprot.h>
#include <tcop/utility.h>
#include <utils/acl.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;

void lock_nodes(LOCKMODE mode) SERVER_STYLE {
  LockRelationOid(get_relname_relid("node", get_namespace_oid("geoshard_internal", false)), mode);
}

void begin_change(const char* command) {
  require_admin();
  pg::call(PreventCommandIfReadOnly, command);
  pg::call(lock_nodes, ShareRowExclusiveLock);
}

/// The statement holds a password, and so may those that called it. An error would log the one and
/// quote the others.
void without_statement_text(const std::function<void()>& body) {
  debug_query_string = nullptr;
  pgstat_report_activity(STATE_RUNNING, "<geoshard: a statement with a connection string>");
  // After an error, whoever handles it restores the stack.
  ErrorContextCallback* callers = std::exchange(error_context_stack, nullptr);
  body();
  error_context_stack = callers;
}

std::string text_argument(FunctionCallInfo fcinfo, int number, const char* name) {
  if (PG_ARGISNULL(number)) {
    throw Error(sqlstate::kNullValueNotAllowed, std::string(name) + " must not be null");
  }
  return std::string(pg::varlena_bytes(PG_GETARG_DATUM(number)));
}

std::string label(const std::string& node) { return "node \"" + node + "\""; }

std::string cluster_id() { return *sql_value("SELECT cluster_id FROM geoshard_internal.cluster"); }

NodeFacts store_and_check(const std::string& node, const std::string& conninfo) {
  pg::store_address(kExtension, pg::server_name_on_proxy(node), InvalidOid,
                    pg::parse_conninfo(conninfo));
  pg::Connection connection(address_for_any_version(node));
  return check_node(connection);
}

std::string ask(NodeId node, pg::Statement question) {
  const pg::ReplyPtr reply = connection_for_write(node)->send(std::move(question));
  return pg::await(reply).rows.at(0).at(0).value_or("");
}

/// Two nodes may be down at once, and each must be repairable without the other.
std::vector<Member> reachable(const std::vector<Member>& nodes, const char* consequence) {
  std::vector<std::unique_ptr<pg::Connection>> probes;
  std::vector<pg::ReplyPtr> replies;
  for (const Member& node : nodes) {
    probes.push_back(std::make_unique<pg::Connection>(address_for_any_version(node.name)));
    replies.push_back(probes.back()->send({"SELECT"}));
  }
  std::vector<Member> found;
  for (size_t i = 0; i < nodes.size(); ++i) {
    pg::wait_until([&] { return replies[i]->is_complete; });
    if (!replies[i]->error) {
      found.push_back(nodes[i]);
      continue;
    }
    pg::call([&] {
      ereport(WARNING, errmsg_internal("%s", replies[i]->error->message.c_str()),
              errhint("%s", consequence));
    });
  }
  return found;
}

/// Replaces all that each of `nodes` knows of the cluster's members.
void tell_members(const std::vector<Member>& nodes, const std::vector<Member>& members) {
  const std::string cluster = cluster_id();
  std::vector<pg::ReplyPtr> replies;
  for (const Member& node : nodes) {
    std::vector<pg::Statement> group{
        {"SELECT geoshard_node.hide_parameters()"},
        {"SELECT geoshard_node.drop_peer(name) FROM geoshard_node.member"},
        {"DELETE FROM geoshard_node.member WHERE cluster_id = $1", {Parameter::text(cluster)}}};
    for (const Member& member : members) {
      const bool is_self = member.id == node.id;
      group.push_back(
          {"INSERT INTO geoshard_node.member (node_id, name, is_self, cluster_id) "
           "VALUES ($1, $2, $3, $4)",
           {Parameter::number(member.id), Parameter::text(member.name),
            Parameter::number(is_self ? 1 : 0), Parameter::text(cluster)}});
      if (is_self) continue;
      group.push_back(
          {"SELECT geoshard_node.store_peer($1, $2)",
           {Parameter::text(member.name),
            Parameter::text(pg::format_conninfo(address_for_any_version(member.name).options))}});
    }
    replies.push_back(connection_for_write(node.id)->send(std::move(group)));
  }
  pg::await(replies);
}

std::string instance_of(const Member& node) {
  return ask(node.id, {"SELECT geoshard_node.instance()"});
}

void check_reaches(const Member& from, const Member& to) {
  const pg::ReplyPtr reply = connection_for_write(from.id)->send(
      {"SELECT geoshard_node.greet_peer($1)", {Parameter::text(to.name)}});
  pg::wait_until([&] { return reply->is_complete; });
  if (!reply->error && reply->rows.at(0).at(0) == instance_of(to)) return;
  throw Error(sqlstate::kUnableToConnect, label(from.name) + " cannot reach " + label(to.name))
      .with_detail(reply->error ? reply->error->message + ": " + reply->error->detail
                                : "Another server answers at that address.")
      .with_hint(
          "Nodes reach each other by the connection strings that the proxy uses. Give an address "
          "that is right on every server, and let the other nodes in through pg_hba.conf.");
}

void introduce(const Member& node, const std::vector<Member>& present) {
  tell_members(present, read_nodes());
  for (const Member& peer : present) {
    if (peer.id == node.id) continue;
    check_reaches(peer, node);
    check_reaches(node, peer);
  }
}

void check_new_name(const std::string& name) {
  const size_t longest = NAMEDATALEN - 1 - pg::server_name_on_proxy("").size();
  if (name.empty() || name.size() > longest) {
    throw Error(sqlstate::kInvalidParameterValue,
                "a node's name must have between 1 and " + std::to_string(longest) + " bytes");
  }
  if (sql_value("SELECT 1 FROM geoshard_internal.node WHERE name = $1", {name})) {
    throw Error(sqlstate::kDuplicateObject, label(name) + " already exists")
        .with_hint("To change its address, use geoshard.update_node.");
  }
}

void add_node(const std::string& name, const std::string& conninfo) {
  begin_change("add_node");
  check_new_name(name);
  const NodeFacts facts = store_and_check(name, conninfo);
  std::vector<Member> nodes = read_nodes();
  // By asking the members, since one that this transaction added does not yet say so to others.
  for (const Member& member : nodes) {
    if (instance_of(member) != facts.instance) continue;
    throw Error(sqlstate::kDuplicateObject, "this database is already " + label(member.name));
  }
  if (facts.membership) {
    const bool is_ours = facts.membership->cluster == cluster_id();
    throw Error(sqlstate::kObjectInUse, "this database is, or was copied from, " +
                                            label(facts.membership->name) + " of " +
                                            (is_ours ? "this" : "another") + " cluster")
        .with_hint(
            "If its fragments are not needed, run DROP EXTENSION geoshard_node CASCADE there and "
            "create the extension again.");
  }

  const Member node{
      std::stoi(*sql_value(
          "INSERT INTO geoshard_internal.node (name) VALUES ($1) RETURNING node_id", {name})),
      name};
  reset_counters(node.id);  // an extension that was dropped may have had a node of this id
  nodes.push_back(node);
  introduce(node, nodes);
  for (const TableInfo& table : all_tables()) {
    if (table.is_replicated) copy_replica(table, nodes.front().id, node.id);
    copy_global_index(table.id, std::span(&node.id, 1));
  }
  copy_rtrees(nodes.front(), node.id);
  copy_functions(node.id);
}

/// The tables that the node should hold, as SQL.
std::vector<std::string> storages_on(const Member& node) {
  std::vector<std::string> names;
  for (const pg::TextRow& row : run_sql("SELECT storage FROM geoshard_internal.fragment "
                                        "WHERE node_id = $1::int OR node_id IS NULL ORDER BY 1",
                                        {std::to_string(node.id)})) {
    names.push_back(storage_name(std::stoll(*row[0])));
  }
  return names;
}

void check_holds_fragments(const Member& node) {
  std::string names;
  for (const std::string& name : storages_on(node)) names += name + " ";
  const std::string missing = ask(node.id, {R"(
      SELECT min(name) FROM string_to_table(rtrim($1), ' ') name
      WHERE NOT EXISTS (SELECT FROM pg_class
                        WHERE oid = to_regclass(name) AND pg_has_role(relowner, 'USAGE')))",
                                            {Parameter::text(names)}});
  if (missing.empty()) return;
  throw Error(sqlstate::kObjectNotInPrerequisiteState,
              label(node.name) + " lacks fragments at its new address")
      .with_detail("Table " + missing + " is missing there, or belongs to another role.")
      .with_hint("Use a replica that had caught up. To change the role, first run REASSIGN OWNED.");
}

constexpr const char* kMissedChange =
    "That node has missed this change. Call geoshard.update_node for it when it is back.";

void update_node(const std::string& name, const std::string& conninfo) {
  begin_change("update_node");
  const AnyVersion during_upgrades_too;
  const Member node = existing_node(name);
  const auto membership = store_and_check(name, conninfo).membership;
  if (!membership || membership->cluster != cluster_id() || membership->node != node.id) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "the database at the new address is not " + label(name))
        .with_hint("Name the node itself or a promoted replica of it; otherwise use add_node.");
  }
  check_holds_fragments(node);
  introduce(node, reachable(read_nodes(), kMissedChange));
}

void remove_node(const std::string& name) {
  begin_change("remove_node");
  const Member node = existing_node(name);
  std::vector<Member> others = read_nodes();
  std::erase_if(others, [&](const Member& other) { return other.id == node.id; });
  const auto needed = sql_value(R"(
      SELECT shell FROM geoshard_internal.fragment JOIN geoshard_internal.distributed_table
      USING (table_id) WHERE node_id = $1::int OR $2::int = 0 ORDER BY table_id LIMIT 1)",
                                {std::to_string(node.id), std::to_string(others.size())});
  if (needed) {
    throw Error(sqlstate::kDependentObjectsStillExist,
                "cannot remove " + label(name) + " because it holds rows of table " + *needed)
        .with_hint(others.empty() ? "Undistribute or drop the tables first."
                                  : "Call geoshard.drain_node first.");
  }

  const std::vector<Member> leaving =
      reachable({node}, "It is removed all the same, and keeps its copies of replicated tables.");
  tell_members(leaving, {});
  if (!leaving.empty()) {
    drop_spare_storage_on(node.id);
    std::vector<pg::Statement> group{
        {"SELECT geoshard_node.drop_function(signature) FROM geoshard_node.distributed_function"},
        {"SELECT geoshard_node.drop_view(table_id) FROM geoshard_node.table_view"},
        {"SELECT geoshard_node.release_schema(nspname) FROM pg_namespace"},
        {"DELETE FROM geoshard_node.rtree_page"},
        {"DELETE FROM geoshard_node.global_index"}};
    for (const std::string& table : storages_on(node))
      group.push_back({"DROP TABLE IF EXISTS " + table});
    pg::await(connection_for_write(node.id)->send(std::move(group)));
  }
  tell_members(reachable(others, kMissedChange), others);
  run_sql("DELETE FROM geoshard_internal.node WHERE node_id = $1::int", {std::to_string(node.id)});
  pg::drop_address(pg::server_name_on_proxy(name));
}

}  // namespace

void hold_membership() { pg::call(lock_nodes, RowExclusiveLock); }

std::vector<NodeId> node_ids() {
  std::vector<NodeId> ids;
  for (const Member& node : read_nodes()) ids.push_back(node.id);
  return ids;
}

void set_drained(NodeId node, bool is_drained) {
  run_sql(is_drained ? "INSERT INTO geoshard_internal.drained_node VALUES ($1::int) "
                       "ON CONFLICT DO NOTHING"
                     : "DELETE FROM geoshard_internal.drained_node WHERE $1::int IN (node_id, 0)",
          {std::to_string(node)});
}

std::vector<NodeId> undrained_node_ids() {
  std::vector<NodeId> ids = node_ids();
  for (const pg::TextRow& row : run_sql("TABLE geoshard_internal.drained_node")) {
    std::erase(ids, std::stoi(*row[0]));
  }
  return ids;
}

Member existing_node(const std::string& name) {
  for (const Member& node : read_nodes()) {
    if (node.name == name) return node;
  }
  throw Error(sqlstate::kUndefinedObject, label(name) + " does not exist")
      .with_hint("The view geoshard.nodes lists the nodes.");
}

std::vector<NodeId> require_nodes() {
  std::vector<NodeId> nodes = node_ids();
  if (!nodes.empty()) return nodes;
  throw Error(sqlstate::kObjectNotInPrerequisiteState, "the cluster has no nodes")
      .with_hint("Add one with geoshard.add_node.");
}

std::vector<pg::ReplyPtr> run_on_nodes(std::span<const NodeId> nodes,
                                       const std::vector<pg::Statement>& group) {
  std::vector<pg::ReplyPtr> replies;
  for (const NodeId node : nodes) replies.push_back(connection_for_write(node)->send(group));
  pg::await(replies);
  return replies;
}

void require_admin(const char* action) {
  const bool is_admin = pg::call([] {
    const Oid admin = get_role_oid("geoshard_admin", true);
    return superuser() || (OidIsValid(admin) && has_privs_of_role(GetUserId(), admin));
  });
  if (is_admin) return;
  throw Error(sqlstate::kInsufficientPrivilege, std::string("permission denied to ") + action)
      .with_hint("Only superusers and members of the role geoshard_admin may.");
}

}  // namespace geoshard::proxy

using namespace geoshard::proxy;

GEOSHARD_FUNCTION(geoshard_add_node) {
  without_statement_text(
      [&] { add_node(text_argument(fcinfo, 0, "name"), text_argument(fcinfo, 1, "conninfo")); });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_update_node) {
  without_statement_text(
      [&] { update_node(text_argument(fcinfo, 0, "name"), text_argument(fcinfo, 1, "conninfo")); });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_remove_node) {
  remove_node(text_argument(fcinfo, 0, "name"));
  PG_RETURN_VOID();
}
