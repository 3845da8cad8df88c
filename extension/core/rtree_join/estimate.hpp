#pragma once

// The choice between the two strategies.

#include <string>
#include <vector>

#include "extension/core/rtree/tree.hpp"
#include "extension/core/rtree_join/request.hpp"

namespace geoshard::rtree_join {

/// What the filter would find.
struct Estimate {
  /// The rows of one side that are in some candidate.
  struct Paired {
    double rows = 0;
    double vertices = 0;
  };

  double pairs = 0;
  Paired anchor;
  Paired partner;
  /// The cost of refining, by the home of the anchor's rows: how the fragment join divides it.
  std::vector<double> loads;

  [[nodiscard]] std::string encode() const;
  static Estimate decode(std::string_view bytes);
};

/// Searches each tree for a sample of the other's rows.
Estimate estimate_candidates(rtree::Tree& anchor, rtree::Tree& partner, const Request& request);

/// Some rows of a table.
struct Volume {
  double rows = 0;
  double bytes = 0;
};

/// What is known of a join without the trees.
struct JoinOutline {
  /// What the fragment join reads on one worker.
  struct Reading {
    Volume own;
    Volume fetched;
  };

  std::vector<Reading> readings;  // by worker
  Volume anchor;
  Volume partner;
  double selectivity = 1;  // of both inputs' own filters
  double stale_rows = 0;
  double work_bytes = 0;
  double output_cost = 0;  // of a match, in multiples of the cost of a simple operator
};

struct StrategyCosts {
  double fragments_ms;
  double rtree_ms;
};

/// The time of the slowest node, and of the proxy. With an empty estimate, that of the R-tree join
/// is a lower bound.
StrategyCosts strategy_costs(const JoinOutline& outline, const Estimate& estimate,
                             const Request& request);

}  // namespace geoshard::rtree_join
