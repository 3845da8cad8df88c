#pragma once

#include <vector>

#include "extension/core/rtree/tree.hpp"
#include "extension/core/rtree_join/request.hpp"

namespace geoshard::rtree_join {

/// Two subtrees, to be traversed together.
struct FilterTask {
  rtree::Branch anchor;
  rtree::Branch partner;
  double cost = 0;
  Worker worker = 0;
};

/// Tasks that together find each candidate once. The costliest is split until there are enough to
/// balance, and none is a large part of a worker's share. They are in the order of the trees.
std::vector<FilterTask> create_filter_tasks(rtree::Tree& anchor, rtree::Tree& partner,
                                            const Request& request);

/// Best-fit decreasing: from the costliest down, each goes to the fullest worker that it does not
/// take past the mean, or else to the emptiest.
void assign_filter_tasks(std::vector<FilterTask>& tasks, size_t workers);

uint64_t checksum_of(const std::vector<FilterTask>& tasks);

}  // namespace geoshard::rtree_join
