#pragma once

// The candidate tasks of Fan and Ren, "Research and Realization on Parallel Spatial Join Query
// Algorithm Based on Open Source RDBMS Cluster", with extents widened by the join's distance.

#include <span>
#include <vector>

#include "extension/core/index/fragment.hpp"
#include "extension/core/index/region.hpp"

namespace geoshard {

/// Two fragments whose rows may join, all within `extent`.
struct JoinTask {
  FragmentId left;
  FragmentId right;
  Box extent;
  NodeId node;  // where it runs unless it is reassigned: with the left fragment
};

struct CandidateTasks {
  std::vector<JoinTask> tasks;
  /// The right fragments that have a task, with covers narrowed to the rows that may join.
  std::vector<Fragment> right;
  /// What those rows meet.
  Region region;
};

CandidateTasks candidate_tasks(std::span<const Fragment> left, std::span<const Fragment> right,
                               const Reach& reach);

}  // namespace geoshard
