#pragma once

// What the operator and its rivals cost.
//
// PostGIS declares its predicates about fifty times dearer than they are, so the planner's figures
// for the rival plans cannot be compared with an honest one for ours. We estimate them again.

#include <cmath>

#include "node_functions/join/condition.hpp"

namespace geoshard::node {

/// One way to run the join.
struct Arrangement {
  const ConditionSide* build_side;
  const ConditionSide* probe_side;
  Path* build;
  Path* probe;
  bool is_partial;    // the probe input is divided among parallel workers
  bool shares_build;  // and so is the build input
};

/// A nested loop that searches a spatial index of its inner input.
struct IndexLoop {
  Path* search = nullptr;
  Cost cost = HUGE_VAL;
};

class JoinCosts {
 public:
  JoinCosts(PlannerInfo* root, RelOptInfo* join, JoinType type,
            const SpatialCondition* condition) SERVER_STYLE;

  /// The planner's estimate, unless that is implausibly large.
  [[nodiscard]] double rows() const { return rows_; }

  /// Sets the rows and costs of our path.
  void estimate(const Arrangement& arrangement, Path* path) const SERVER_STYLE;

  /// The cheapest, if there is any.
  [[nodiscard]] IndexLoop index_loop(const RelOptInfo* outer,
                                     const RelOptInfo* inner) const SERVER_STYLE;

  /// Whether an equality leaves so few pairs that a hash join is the safer plan.
  [[nodiscard]] bool has_selective_equality() const SERVER_STYLE;

 private:
  PlannerInfo* root_;
  RelOptInfo* join_;
  JoinType type_;
  const SpatialCondition* condition_;
  double candidates_;
  double rows_;
};

/// Whether a parameterised path looks its rows up in a spatial index.
bool searches_spatial_index(const Path* path) SERVER_STYLE;

}  // namespace geoshard::node
