#include "proxy/transaction/in_doubt.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/membership/version_policy.hpp"
#include "proxy/monitor/result_rows.hpp"
#include "proxy/transaction/identity.hpp"

namespace geoshard::proxy {

pg::Statement list_prepared_statement() {
  return {
      "SELECT gid, prepared FROM pg_prepared_xacts"
      " WHERE database = current_database() AND starts_with(gid, $1)",
      {pg::Parameter::text(GlobalId::prefix(this_origin()))}};
}

std::optional<GlobalId> global_id_in(const pg::TextRow& row) {
  return GlobalId::decode(row.at(0).value_or(""));
}

pg::ReplyPtr send_outcome(pg::Connection& connection, const GlobalId& id, Outcome outcome) {
  if (outcome == Outcome::kUndecided) return nullptr;
  const std::string verb = outcome == Outcome::kCommit ? "COMMIT" : "ROLLBACK";
  return connection.send(pg::Statement{verb + " PREPARED '" + id.encode() + "'"});
}

void resolve_now(pg::Connection& connection) {
  const pg::ReplyPtr listing = connection.send(list_prepared_statement());
  if (pg::await(listing).rows.empty()) return;
  const Decisions decisions = Decisions::read();
  for (const pg::TextRow& row : listing->rows) {
    const auto id = global_id_in(row);
    const auto reply = id ? send_outcome(connection, *id, decisions.outcome_of(*id)) : nullptr;
    if (reply) pg::wait_until([&] { return reply->is_complete; });
  }
}

namespace {

void put_row(ResultRows& result, const Member& node, const GlobalId& id,
             const std::optional<std::string>& prepared, Outcome outcome) {
  constexpr const char* kOutcomes[] = {"undecided", "commit", "rollback"};
  result.add({node.name, id.encode(), std::to_string(id.xid), prepared,
              kOutcomes[static_cast<int>(outcome)]});
}

/// On connections of its own, so that a node's failure does no harm to the caller's transaction.
void list_in_doubt(ResultRows result) {
  const std::vector<Member> nodes = read_nodes();
  std::deque<pg::Connection> connections;
  std::vector<pg::ReplyPtr> listings;
  for (const Member& node : nodes) {
    connections.emplace_back(address_for_any_version(node.name));
    listings.push_back(connections.back().send(list_prepared_statement()));
  }
  // Read on both sides, since the resolver may forget a decision once the node has been listed.
  const Decisions before = Decisions::read();
  for (const pg::ReplyPtr& listing : listings) {
    pg::wait_until([&] { return listing->is_complete; });
  }
  const Decisions after = Decisions::read();

  for (size_t i = 0; i < nodes.size(); ++i) {
    if (const auto& error = listings[i]->error) {
      pg::call([&] {
        ereport(WARNING, errmsg_internal("%s", error->message.c_str()),
                errdetail("The commits that it has not confirmed are listed without a time."));
      });
      for (const GlobalId& id : after.committed_on(nodes[i].id)) {
        put_row(result, nodes[i], id, std::nullopt, Outcome::kCommit);
      }
      continue;
    }
    for (const pg::TextRow& row : listings[i]->rows) {
      const auto id = global_id_in(row);
      const auto& prepared = row.at(1);
      if (!id || !prepared) continue;
      const bool commits = before.outcome_of(*id) == Outcome::kCommit;
      put_row(result, nodes[i], *id, prepared, commits ? Outcome::kCommit : after.outcome_of(*id));
    }
  }
}

}  // namespace
}  // namespace geoshard::proxy

GEOSHARD_FUNCTION(geoshard_in_doubt_transactions) {
  geoshard::proxy::list_in_doubt(geoshard::proxy::ResultRows(fcinfo));
  return 0;
}
