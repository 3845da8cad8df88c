#pragma once

#include <optional>

#include "extension/core/rtree_join/estimate.hpp"
#include "extension/pg/candidate_lists.hpp"
#include "proxy/dispatch/node_group.hpp"
#include "proxy/rtree/query_tree.hpp"

namespace geoshard::proxy {

/// The proxy's part in one R-tree join, up to the query that refines the candidates.
class RTreeMaster {
 public:
  /// The request lacks only its trees and stashes.
  RTreeMaster(rtree_join::Request request, QueryTree anchor, QueryTree partner, Snapshot snapshot);

  [[nodiscard]] const rtree_join::Request& request() const { return request_; }
  [[nodiscard]] size_t stale_parts() const { return stale_parts_; }
  [[nodiscard]] int64_t stale_rows() const { return anchor_.stale_rows() + partner_.stale_rows(); }

  /// Asks a node, unless this session has asked about the same trees before.
  rtree_join::Estimate estimate();

  /// Has the nodes find the candidates, and decides where each is refined.
  void filter();
  /// Sends them to a group of the request's nodes.
  void deal(NodeGroup& group);

  /// The filter's finished queries, for their statistics.
  [[nodiscard]] const std::vector<NodeStream>& filters() const { return filters_; }
  /// Of candidates and of parts that were packed for this query.
  [[nodiscard]] uint64_t bytes_shipped() const { return bytes_shipped_; }

 private:
  void start_filters();
  void receive(std::string_view message);

  rtree_join::Request request_;
  QueryTree anchor_;
  QueryTree partner_;
  size_t stale_parts_;
  std::string view_;
  std::vector<NodeStream> filters_;
  /// One for each worker, and then one from each.
  std::optional<pg::CandidateLists> lists_;
  std::vector<double> loads_;
  std::optional<uint64_t> task_checksum_;
  uint64_t bytes_shipped_ = 0;
};

}  // namespace geoshard::proxy
