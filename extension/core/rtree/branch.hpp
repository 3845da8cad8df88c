#pragma once

#include <cstdint>
#include <vector>

#include "extension/core/box_block.hpp"

namespace geoshard::rtree {

inline constexpr uint32_t kFanOut = BoxBlock::kSize;

/// The part of a subtree that lies above the parts.
inline constexpr uint32_t kSeveralParts = UINT32_MAX;

/// An entry of a node: a subtree or, in a leaf, a row. Cheap to copy.
struct Branch {
  Box box;              // of coordinate_box()es; empty for the root of an empty tree
  uint32_t height = 0;  // zero for a row, one for a leaf; siblings may differ
  uint32_t part = 0;    // the fragment that holds its rows, as an index into the tree's parts
  uint64_t rows = 0;
  uint64_t vertices = 0;
  uint64_t target = 0;  // a row's identity; otherwise the tree's own business

  [[nodiscard]] bool is_row() const { return height == 0; }

  friend bool operator==(const Branch&, const Branch&) = default;
};

/// The entries of a node: at least one, and at most kFanOut.
using Entries = std::vector<Branch>;

/// The entry that stands for a node in its parent.
inline Branch branch_over(const Entries& node, uint32_t part, uint64_t target) {
  Branch parent{.height = 1, .part = part, .target = target};
  for (const Branch& entry : node) {
    parent.box.add(entry.box);
    parent.height = std::max(parent.height, entry.height + 1);
    parent.rows += entry.rows;
    parent.vertices += entry.vertices;
  }
  return parent;
}

}  // namespace geoshard::rtree
