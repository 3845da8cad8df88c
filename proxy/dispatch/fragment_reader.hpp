#pragma once

#include <functional>
#include <span>
#include <string>

#include "extension/core/join/node_statistics.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "proxy/transaction/node_sessions.hpp"

namespace geoshard::proxy {

/// The result of a packed query on one node, as it arrives.
class NodeStream {
 public:
  NodeStream(NodeId node, ConnectionPtr connection, pg::ReplyPtr reply)
      : node_(node), connection_(std::move(connection)), reply_(std::move(reply)) {}

  /// Sends a query that has no parameters.
  static NodeStream open(NodeId node, std::string_view query, Snapshot snapshot);

  /// Throws if the node has failed.
  void check() const { reply_->check(); }
  /// Whether next() would not wait. It checks too.
  [[nodiscard]] bool is_ready() const;
  std::optional<std::string> next();
  void abandon();

  [[nodiscard]] NodeId node() const { return node_; }
  /// Empty until the last batch has been taken.
  [[nodiscard]] const std::optional<NodeStatistics>& statistics() const { return statistics_; }

 private:
  NodeId node_;
  ConnectionPtr connection_;
  pg::ReplyPtr reply_;
  std::optional<NodeStatistics> statistics_;
};

/// The next batch from whichever stream has one first; nothing once all have ended.
std::optional<std::string> next_batch_of_any(std::span<NodeStream> streams);

/// The rows of several streams, in no order.
class FragmentReader {
 public:
  FragmentReader(std::vector<NodeStream> streams, std::span<const Oid> types)
      : streams_(std::move(streams)), decoder_(types), columns_(types.size()) {}

  /// The values last until the next call, or until the current memory context is reset.
  bool next(Datum* values, bool* nulls);
  /// Shows all the rows that are left. The current memory context is reset after each.
  void for_each(const std::function<void(const Datum*, const bool*)>& visit);

 private:
  std::vector<NodeStream> streams_;
  pg::RowDecoder decoder_;
  size_t columns_;
};

}  // namespace geoshard::proxy
