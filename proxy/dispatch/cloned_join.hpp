#pragma once

// In colocated cloned tables, two rows that meet are stored in a pair of fragments on one node. So
// each node can join what it has, and the proxy drops the pairs that are found more than once.

#include <array>
#include <map>
#include <vector>

#include "extension/core/join/shares.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

struct ClonedJoin {
  /// For each node that has work, the fragments of each table.
  std::map<NodeId, std::array<std::vector<int64_t>, 2>> storage;
  size_t cells = 0;
};

/// Whether both are cloned, and have the same cells on the same nodes.
bool are_cloned_alike(const Layout& left, const Layout& right);

/// `shares` has the covers of the rows that may join. Those may do so in any cell that they touch.
ClonedJoin divide_by_cells(const Layout& left, const Layout& right, const Shares& shares,
                           bool on_sphere);

}  // namespace geoshard::proxy
