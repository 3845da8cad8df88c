#pragma once

// Which entries share a node. An order lists the ordinals of some boxes, none of them empty, so
// that each kFanOut in a row make a node.

#include <functional>
#include <span>
#include <string_view>
#include <vector>

#include "extension/core/rtree/branch.hpp"

namespace geoshard::rtree {

enum class Method : uint8_t { kStr, kTgs };

/// 'str' or 'tgs'. Throws for any other name.
Method method_named(std::string_view name);

/// Sort-Tile-Recursive, for one level: vertical slices, each sorted from south to north.
std::vector<uint32_t> str_order(std::span<const Box> boxes);

/// Top-down greedy splitting over scan lines. It serves all levels: each kFanOut nodes in a row
/// have one parent, and so on.
std::vector<uint32_t> tgs_order(std::span<const Box> boxes);

/// Puts nodes above subtrees of any heights, leaving out the empty ones, and returns the root.
/// `store` is given up to kFanOut new nodes at a time, and returns their branches.
Branch stitch(std::vector<Branch> roots,
              const std::function<Entries(std::span<const Entries>)>& store);

}  // namespace geoshard::rtree
