#include "node_functions/query/peer_fetch.hpp"

#include <map>

#include "extension/core/batch.hpp"
#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/remote/node_address.hpp"
#include "extension/pg/remote/wait.hpp"
#include "node_functions/query/pack.hpp"

namespace geoshard::node {
namespace {

std::shared_ptr<pg::Connection> connection_to(const std::string& peer) {
  // Never destroyed: a connection's destructor must not run after the server has shut down.
  static auto* connections = new std::map<std::string, std::shared_ptr<pg::Connection>>;
  pg::NodeAddress address = pg::read_node_address(peer, pg::server_name_on_node(peer), GetUserId());
  auto& connection = (*connections)[peer];
  if (!connection || connection->address() != address || !connection->is_usable()) {
    connection = std::make_shared<pg::Connection>(std::move(address));
  }
  return connection;
}

class PeerFetch : public BatchSource {
 public:
  PeerFetch(const std::string& peer, const std::string& query, const std::string& view)
      : connection_(connection_to(peer)),
        reply_(connection_->send(std::vector<pg::Statement>{
            {.sql = "SELECT geoshard_node.await_commits($1)",
             .parameters = {pg::Parameter::bytes(view)},
             .prepare = true},
            {.sql = packed(query), .parameters = {pg::Parameter::bytes(view)}, .streams = true}})) {
  }

  /// After an error. Hanging up is what makes the peer stop.
  ~PeerFetch() override {
    if (!reply_->is_complete) connection_->close();
  }
  PeerFetch(const PeerFetch&) = delete;
  PeerFetch& operator=(const PeerFetch&) = delete;

  std::optional<std::string> next() override {
    pg::wait_until([&] { return !reply_->batches.empty() || reply_->is_complete; });
    reply_->check();
    if (reply_->batches.empty()) return std::nullopt;
    std::string batch = reply_->batches.pop();
    const BatchParser header(batch, 0);
    NodeStatistics& statistics = query_statistics();
    statistics.own.rows_fetched += header.rows_left();
    statistics.own.bytes_fetched += batch.size() - kBatchHeaderSize - header.trailer().size();
    if (!header.trailer().empty()) {
      statistics.peer_cpu_ms[connection_->address().node] +=
          NodeStatistics::decode(header.trailer()).own.cpu_ms;
    }
    return batch;
  }

  void stop() override { pg::stop(*connection_, reply_); }

 private:
  std::shared_ptr<pg::Connection> connection_;
  pg::ReplyPtr reply_;
};

}  // namespace

std::unique_ptr<BatchSource> fetch_from_peer(const std::string& peer, const std::string& query,
                                             std::string view) {
  return std::make_unique<PeerFetch>(peer, query, std::move(view));
}

}  // namespace geoshard::node
