#include "proxy/transaction/resolver.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "extension/pg/full_xid.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/membership/version_policy.hpp"
#include "proxy/transaction/identity.hpp"
#include "proxy/transaction/in_doubt.hpp"
#include "proxy/transaction/launcher.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/pg_class.h>
#include <storage/procarray.h>
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;
using pg::Parameter;
using pg::Statement;

constexpr std::chrono::milliseconds kRound = 250ms;
/// Then it makes way for other databases, should workers be scarce, and is started again.
constexpr int kMostRounds = 240;

/// Each node goes at its own pace, so that a silent one delays no other.
class NodeResolver {
 public:
  explicit NodeResolver(NodeId node) : node_(node) {}

  [[nodiscard]] bool is_waiting() const { return survey_ && !survey_->is_complete; }
  [[nodiscard]] bool is_settled() const { return is_settled_; }

  void ask(const pg::NodeAddress& address, const Decisions& decisions, ProxyXid horizon) {
    const bool has_moved = !connection_ || connection_->address() != address;
    if (survey_ && !has_moved) return;
    if (has_moved || !connection_->is_usable()) {
      connection_ = std::make_unique<pg::Connection>(address);
    }
    is_settled_ = false;
    committed_earlier_ = decisions.committed_on(node_);
    survey_ = connection_->send(
        {Statement{"SELECT geoshard_node.trim_commit_log($1, $2)",
                   {Parameter::number(this_origin()), Parameter::number(horizon)}},
         list_prepared_statement(),
         Statement{"SELECT application_name, NULL FROM pg_stat_activity"
                   " WHERE datname = current_database() AND starts_with(application_name, $1)",
                   {Parameter::text(GlobalId::prefix(this_origin()))}}});
  }

  /// `decisions` must have been read after the survey's reply came.
  void act(const Decisions& decisions) {
    if (!survey_ || is_waiting()) return;
    const pg::ReplyPtr survey = std::exchange(survey_, nullptr);
    report_failure(survey->error);
    if (survey->error) return;

    std::set<std::string> prepared;
    std::set<std::string> left_over;
    for (const pg::TextRow& row : survey->rows) {
      const auto id = global_id_in(row);
      if (!id) continue;
      const std::string gid = id->encode();
      const bool is_prepared = row.at(1).has_value();
      if (is_prepared) prepared.insert(gid);
      const Outcome outcome = decisions.outcome_of(*id);
      if (outcome == Outcome::kUndecided) continue;
      // One that its own session is just now finishing looks the same, but not twice.
      left_over.insert(gid);
      if (!left_over_.contains(gid)) continue;
      if (is_prepared) {
        send_outcome(*connection_, *id, outcome);
      } else {
        terminate_backend(gid);
      }
    }
    left_over_ = std::move(left_over);
    // These were prepared before the survey, so one that it does not list has been finished.
    for (const GlobalId& id : committed_earlier_) {
      const bool is_recorded = decisions.outcome_of(id) == Outcome::kCommit;
      if (is_recorded && !prepared.contains(id.encode())) decisions.forget(id);
    }
    is_settled_ = survey->rows.size() == 1 && survey->rows.front().at(0) == "f";
  }

 private:
  /// It holds locks for a session whose connection was lost without its noticing.
  void terminate_backend(const std::string& gid) {
    connection_->send(Statement{
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1",
        {Parameter::text(gid)}});
  }

  void report_failure(const std::optional<Error>& error) {
    if (std::exchange(has_failed_, error.has_value()) || !error) return;
    const char* node = connection_->address().node.c_str();
    pg::call([&] {
      ereport(LOG, errmsg("cannot look for transactions in doubt on node \"%s\"", node),
              errdetail_internal("%s. %s", error->message.c_str(), error->detail.c_str()));
    });
  }

  NodeId node_;
  std::unique_ptr<pg::Connection> connection_;
  /// One row that tells whether to come back; then the prepared transactions, each with its time;
  /// then the open ones, without.
  pg::ReplyPtr survey_;
  std::vector<GlobalId> committed_earlier_;
  /// What the last survey found there although it had ended on the proxy.
  std::set<std::string> left_over_;
  bool is_settled_ = false;
  bool has_failed_ = false;
};

using Resolvers = std::map<NodeId, NodeResolver>;

void ask_all(Resolvers& resolvers) {
  const std::vector<Member> nodes =
      pg::call(has_decision_table) ? read_nodes() : std::vector<Member>();
  std::erase_if(resolvers, [&](const auto& entry) {
    return std::none_of(nodes.begin(), nodes.end(),
                        [&](const Member& node) { return node.id == entry.first; });
  });
  if (nodes.empty()) return;
  const Decisions decisions = Decisions::read();
  const ProxyXid horizon = snapshot_horizon();
  for (const Member& node : nodes) {
    const auto address = address_for_any_version(node.name);
    resolvers.try_emplace(node.id, node.id).first->second.ask(address, decisions, horizon);
  }
}

void act_on_all(Resolvers& resolvers) {
  if (!pg::call(has_decision_table)) return;
  const Decisions decisions = Decisions::read();
  for (auto& [node, resolver] : resolvers) resolver.act(decisions);
}

}  // namespace

ProxyXid snapshot_horizon() {
  const TransactionId oldest = pg::call([] {
    // Any table of this database has this horizon.
    Relation table = table_open(RelationRelationId, AccessShareLock);
    const TransactionId xid = GetOldestNonRemovableTransactionId(table);
    table_close(table, AccessShareLock);
    return xid;
  });
  return pg::full_xid(oldest, pg::next_full_xid());
}

void run_resolver() {
  Resolvers resolvers;
  const auto is_waiting = [](const auto& entry) { return entry.second.is_waiting(); };
  const auto is_settled = [](const auto& entry) { return entry.second.is_settled(); };
  for (int round = 0; round < kMostRounds; ++round) {
    const auto end = pg::Clock::now() + kRound;
    in_transaction([&] { ask_all(resolvers); });
    if (resolvers.empty()) return;
    // Only the resolver is started in every database when the server starts.
    if (round == 0) schedule(Job::kMaintain, 5s);
    pg::wait_until([&] { return std::none_of(resolvers.begin(), resolvers.end(), is_waiting); },
                   end);
    in_transaction([&] { act_on_all(resolvers); });
    if (std::all_of(resolvers.begin(), resolvers.end(), is_settled)) return;
    pg::wait_until([] { return false; }, end);
  }
  schedule(Job::kResolve, 0s);
}

}  // namespace geoshard::proxy
