#pragma once

// What the proxy tells every node of an R-tree join, for the filter and again for the refinement.

#include <string>
#include <string_view>
#include <vector>

#include "extension/core/index/region.hpp"
#include "extension/core/rtree_join/candidate.hpp"

namespace geoshard::rtree_join {

/// A node of the join, as an index into Request::nodes.
using Worker = uint32_t;
/// The home of a replicated table's rows.
inline constexpr Worker kEveryWorker = UINT32_MAX;

inline constexpr int kLastHeuristic = 6;

/// A fragment, in the order of its tree's parts.
struct Part {
  int64_t storage;
  int64_t rows;
  Worker home;
};

struct Side {
  std::string tree;          // for open_tree
  int64_t packed_pages = 0;  // the stash that holds the stale parts, packed anew
  std::vector<Part> parts;
  /// The join preserves this side, so that its rows without a candidate are needed too.
  bool is_preserved = false;

  [[nodiscard]] Worker home_of(RowRef row) const { return parts.at(row.part()).home; }
};

struct Request {
  Side anchor;
  Side partner;
  Reach reach;
  std::vector<NodeId> nodes;
  int heuristic = 0;
  /// Each pair may go to a node of its own. Otherwise those of one anchor row stay together, so
  /// that one node can say whether the row has a match, or finish its group.
  bool splits_rows = false;
  /// No peer can read the anchor's rows, so every pair goes to the home of that row.
  bool is_anchor_pinned = false;
  /// The stash that holds a node's candidates.
  int64_t stash = 0;

  [[nodiscard]] std::string encode() const;
  static Request decode(std::string_view bytes);
};

/// What a node tells the proxy after its filter.
struct FilterReport {
  /// Each node derives all the tasks, and they must agree.
  uint64_t task_checksum = 0;
  /// By worker: the cost of the pairs whose place this node has chosen itself.
  std::vector<double> loads;

  [[nodiscard]] std::string encode() const;
  static FilterReport decode(std::string_view bytes);
};

/// The filter's result is a series of these, each followed by its contents.
struct MessageHeader {
  enum class Kind : uint32_t { kForWorker, kForMaster, kReport };  // NOLINT(performance-enum-size)

  Kind kind;
  Worker worker;  // the addressee of the first kind, and the sender of the others
};

}  // namespace geoshard::rtree_join
