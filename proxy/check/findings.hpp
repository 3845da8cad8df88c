#pragma once

// What check_nodes and check_table have in common.

#include <map>
#include <set>

#include "proxy/catalog/catalog.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/monitor/result_rows.hpp"

namespace geoshard::proxy {

/// Where a problem is.
struct Place {
  NodeId node;
  std::optional<FragmentId> fragment;
};

/// A query that is on its way to a node.
struct Question {
  Place place;
  size_t columns;
  NodeStream stream;
};

/// Asks the nodes, and keeps the function's result. All questions are answered under one snapshot,
/// so a node shows just the transactions that the proxy's catalog does.
class Findings {
 public:
  /// The snapshot is taken here, so the caller takes its locks first.
  explicit Findings(FunctionCallInfo fcinfo);

  [[nodiscard]] Snapshot snapshot() const { return snapshot_; }
  [[nodiscard]] const std::vector<Member>& nodes() const { return nodes_; }
  [[nodiscard]] const std::string& name_of(NodeId node) const;

  /// `columns` are expressions over `source`, which begins with FROM.
  [[nodiscard]] Question ask(const Place& place, const std::vector<std::string>& columns,
                             const std::string& source) const;
  /// Nothing if the node is down or what was asked for cannot be read. That is reported.
  std::optional<std::vector<pg::TextRow>> answer(const Question& question);

  void report(const char* problem, const Place& place, const std::string& detail);
  void finish();

 private:
  void report_failure(const Place& place, const Error& error);

  ResultRows result_;
  Snapshot snapshot_;
  std::vector<Member> nodes_;
  std::set<NodeId> down_;
};

}  // namespace geoshard::proxy
