// check_nodes: what belongs to no one table. It locks none.

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/check/findings.hpp"
#include "proxy/membership/membership.hpp"

namespace geoshard::proxy {
namespace {

/// The tables that each node may have, by name. Those of kEveryNode count for all.
struct Expected {
  std::set<std::string> table_ids;
  std::map<NodeId, std::set<std::string>> storages;
};

Expected read_expected(Snapshot snapshot) {
  Expected expected;
  for (const char* index : {"fragment_pkey", "spare_storage_pkey"}) {
    pg::scan_catalog({"geoshard_internal", index}, std::nullopt, snapshot, [&](const auto& row) {
      expected.table_ids.insert(std::to_string(DatumGetInt32(row.datum("table_id"))));
      expected.storages[DatumGetInt32(row.datum("node_id"))].insert(
          storage_name(DatumGetInt64(row.datum("storage"))));
    });
  }
  return expected;
}

/// Returns whether the node has answered.
bool check_members(Findings& findings, const Member& node) {
  const auto known = findings.answer(findings.ask(
      {node.id}, {"node_id", "name", "is_self", "cluster_id"}, "FROM geoshard_node.member"));
  if (!known) return false;
  const auto cluster = sql_value("SELECT cluster_id FROM geoshard_internal.cluster");
  std::set<pg::TextRow> others(known->begin(), known->end());
  for (const Member& member : findings.nodes()) {
    const pg::TextRow entry{std::to_string(member.id), member.name,
                            member.id == node.id ? "true" : "false", cluster};
    if (others.erase(entry) > 0) continue;
    findings.report("wrong membership", {node.id},
                    "It has no right entry for node \"" + member.name + "\".");
  }
  for (const pg::TextRow& other : others) {
    findings.report("wrong membership", {node.id},
                    "It has an entry for node \"" + *other[1] + "\" that the proxy does not.");
  }
  return true;
}

void check_leftovers(Findings& findings, NodeId node, Expected& expected) {
  const auto tables = findings.answer(findings.ask({node}, {"'geoshard_data.' || relname"}, R"(
      FROM pg_class WHERE relnamespace = 'geoshard_data'::regnamespace
      AND relname ~ '^fragment_[0-9]+$' ORDER BY relname)"));
  for (const pg::TextRow& row : tables.value_or(std::vector<pg::TextRow>())) {
    const std::string& name = *row[0];
    if (expected.storages[node].contains(name) || expected.storages[kEveryNode].contains(name)) {
      continue;
    }
    findings.report("orphaned fragment", {node}, "The proxy has no use for " + name + ".");
  }

  const auto ids = findings.answer(
      findings.ask({node}, {"table_id"}, "FROM geoshard_node.global_index GROUP BY table_id"));
  for (const pg::TextRow& row : ids.value_or(std::vector<pg::TextRow>())) {
    if (expected.table_ids.contains(*row[0])) continue;
    findings.report("stale global index", {node},
                    "It has entries with table_id " + *row[0] + ", which is no table's.");
  }
}

/// Joins need each node to reach the others. A second address for one server would mean that a
/// node has missed a failover.
void check_peers(Findings& findings, const std::vector<Member>& nodes) {
  const auto ask = [](NodeId node, pg::Statement statement) {
    const ConnectionPtr connection = connection_for_read(node);
    pg::ReplyPtr reply = connection->send(std::move(statement));
    pg::wait_until([&] { return reply->is_complete; });
    if (reply->error) abandon_read(connection, reply);
    return reply;
  };
  for (const Member& peer : nodes) {
    const pg::ReplyPtr instance = ask(peer.id, {"SELECT geoshard_node.instance()"});
    for (const Member& node : nodes) {
      if (node.id == peer.id || instance->error) continue;
      const pg::ReplyPtr greeting =
          ask(node.id, {"SELECT geoshard_node.greet_peer($1)", {pg::Parameter::text(peer.name)}});
      if (!greeting->error && greeting->rows == instance->rows) continue;
      findings.report("unreachable peer", {node.id},
                      greeting->error ? one_line(*greeting->error)
                                      : "Another server answers at its address for node \"" +
                                            peer.name + "\".");
    }
  }
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_check_nodes) {
  require_admin("check the nodes");
  hold_membership();
  Findings findings(fcinfo);
  Expected expected = read_expected(findings.snapshot());
  std::vector<Member> answering;
  for (const Member& node : findings.nodes()) {
    if (!check_members(findings, node)) continue;
    answering.push_back(node);
    check_leftovers(findings, node.id, expected);
  }
  check_peers(findings, answering);
  findings.finish();
  return Datum{0};
}

}  // namespace geoshard::proxy
