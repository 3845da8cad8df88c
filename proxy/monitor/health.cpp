// The view node_health.

#include <algorithm>

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/version_policy.hpp"
#include "proxy/monitor/result_rows.hpp"

namespace geoshard::proxy {
namespace {

constexpr const char* kFacts = R"(
    SELECT pg_is_in_recovery(), current_setting('max_prepared_transactions'),
           (SELECT sum(numbackends) FROM pg_stat_database),
           current_setting('max_connections'))";
enum Fact : uint8_t { kIsStandby, kMostPrepared, kConnections, kMostConnections };

/// On a connection of its own, so that a node's failure does no harm to the caller's transaction.
class Checkup {
 public:
  Checkup(Member node, std::string cluster)
      : node_(std::move(node)),
        cluster_(std::move(cluster)),
        connection_(address_for_any_version(node_.name)),
        facts_(connection_.send({kFacts})) {}

  /// Takes the next step, if the last has been answered. Returns whether all are done.
  bool advance() {
    if (!facts_->is_complete) return false;
    // Only now, or the time would be that of starting a backend.
    if (!ping_) {
      ping_sent_ = pg::Clock::now();
      ping_ = connection_.send({"SELECT"});
    }
    if (!ping_->is_complete) return false;
    if (!identity_) {
      if (!ping_->error) latency_ = pg::Clock::now() - ping_sent_;
      identity_ = connection_.send(
          {"SELECT FROM geoshard_node.member WHERE is_self AND cluster_id = $1 AND node_id = $2",
           {pg::Parameter::text(cluster_), pg::Parameter::number(node_.id)}});
    }
    return identity_->is_complete;
  }

  [[nodiscard]] pg::TextRow row() const {
    if (!latency_) return {std::to_string(node_.id), "f", problem()};
    const std::string& version = connection_.versions().library;
    return {std::to_string(node_.id),
            "t",
            problem(),
            version.empty() ? std::nullopt : std::optional(version),
            std::to_string(latency_->count()),
            fact(kConnections),
            fact(kMostConnections)};
  }

 private:
  [[nodiscard]] std::optional<std::string> fact(Fact which) const {
    return facts_->rows.empty() ? std::nullopt : facts_->rows.front().at(which);
  }

  [[nodiscard]] std::optional<std::string> problem() const {
    const std::string subject = "node \"" + node_.name + "\"";
    if (const Error* failure = connection_.failure()) return one_line(*failure);
    if (!identity_ || !identity_->is_complete) {
      return subject + " did not answer within geoshard.node_timeout";
    }
    if (const auto fault = pg::version_fault(node_.name, connection_.versions())) {
      return fault->message;
    }
    for (const pg::ReplyPtr& reply : {facts_, identity_}) {
      if (reply->error) return one_line(*reply->error);
    }
    if (identity_->rows.empty()) return "the database at this address is not " + subject;
    if (fact(kIsStandby) == "t") return subject + " is a standby";
    if (fact(kMostPrepared) == "0") return subject + " does not allow prepared transactions";
    if (const auto fault = proxy_version_fault()) return fault->message;
    return std::nullopt;
  }

  Member node_;
  std::string cluster_;
  pg::Connection connection_;
  pg::ReplyPtr facts_;
  pg::ReplyPtr ping_;
  pg::ReplyPtr identity_;
  pg::Clock::time_point ping_sent_;
  std::optional<std::chrono::duration<double, std::milli>> latency_;
};

void list_health(ResultRows result) {
  const std::string cluster = sql_value("SELECT cluster_id FROM geoshard_internal.cluster").value();
  std::deque<Checkup> checkups;
  for (Member& node : read_nodes()) checkups.emplace_back(std::move(node), cluster);
  // A node that waits for a lock is not silent, so only the deadline ends that.
  pg::wait_until(
      [&] {
        bool are_done = true;
        for (Checkup& checkup : checkups) are_done &= checkup.advance();
        return are_done;
      },
      pg::Clock::now() + pg::node_timeout());
  for (const Checkup& checkup : checkups) result.add(checkup.row());
}

}  // namespace
}  // namespace geoshard::proxy

GEOSHARD_FUNCTION(geoshard_node_health) {
  geoshard::proxy::list_health(geoshard::proxy::ResultRows(fcinfo));
  return 0;
}
