#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "extension/core/box_block.hpp"

namespace geoshard {

/// The arithmetic of a packed tree, whose nodes lie in one array, level after level.
///
/// A node is a BoxBlock, named by a level and an index; leaves are at level 0 and the root is node
/// 0 of level height() - 1. Slot s of node i leads to child(i, s): a node of the level below or, in
/// a leaf, the position of an item.
class TreeLayout {
 public:
  static constexpr uint32_t kFanOut = BoxBlock::kSize;
  static constexpr int kMaxHeight = 8;  // enough for 2^32 items

  explicit TreeLayout(size_t items = 0);

  /// At least 1: a tree of nothing has a root with empty slots.
  [[nodiscard]] int height() const { return height_; }
  [[nodiscard]] uint32_t total_nodes() const { return starts_[height_]; }
  [[nodiscard]] uint32_t node_count(int level) const { return starts_[level + 1] - starts_[level]; }
  [[nodiscard]] uint32_t offset(int level, uint32_t index) const { return starts_[level] + index; }
  static uint32_t child(uint32_t index, uint32_t slot) { return index * kFanOut + slot; }

  /// Computes the upper levels from the leaves.
  void fill_upper_levels(BoxBlock* nodes) const;

  /// Calls visit(position, box) for each item that meets `window`, until that returns false.
  /// Returns whether the search ran to its end.
  template <class Visitor>
  bool search(const BoxBlock* nodes, const Box& window, Visitor&& visit) const {
    std::array<uint32_t, kMaxHeight> pending;
    int level = height_ - 1;
    uint32_t index = 0;
    uint32_t mask = nodes[offset(level, 0)].meeting(window);
    for (;;) {
      if (mask == 0) {
        if (++level == height_) return true;
        mask = pending[level];
        index /= kFanOut;
      } else if (const uint32_t slot = pop_slot(mask); level == 0) {
        if (!visit(child(index, slot), nodes[index].get(slot))) return false;
      } else {
        pending[level--] = mask;
        index = child(index, slot);
        mask = nodes[offset(level, index)].meeting(window);
      }
    }
  }

 private:
  int height_ = 0;
  std::array<uint32_t, kMaxHeight + 1> starts_{};
};

/// An immutable R-tree, packed in Hilbert order, that maps boxes to their ordinals.
class BoxTree : public TreeLayout {
 public:
  /// An upper bound for large trees, not counting 16 bytes an item needed while building.
  static constexpr size_t kBytesPerItem = 22;

  BoxTree() : BoxTree(std::span<const Box>{}) {}
  /// Empty boxes are left out.
  explicit BoxTree(std::span<const Box> boxes);
  /// Spares the sort, for boxes that are in a good order already.
  static BoxTree in_given_order(std::span<const Box> boxes);

  [[nodiscard]] size_t size() const { return ordinals_.size(); }
  [[nodiscard]] Box bounds() const { return nodes_.back().bounds(); }
  [[nodiscard]] size_t memory_bytes() const {
    return nodes_.capacity() * sizeof(BoxBlock) + ordinals_.capacity() * sizeof(uint32_t);
  }

  [[nodiscard]] const BoxBlock& node(int level, uint32_t index) const {
    return nodes_[offset(level, index)];
  }
  [[nodiscard]] uint32_t ordinal(uint32_t position) const { return ordinals_[position]; }

  /// Calls visit(ordinal, box) for each box that meets `window`, until that returns false.
  /// Returns whether the search ran to its end.
  template <class Visitor>
  bool search(const Box& window, Visitor&& visit) const {
    return TreeLayout::search(nodes_.data(), window, [&](uint32_t position, const Box& box) {
      return visit(ordinal(position), box);
    });
  }

 private:
  BoxTree(std::span<const Box> boxes, std::vector<uint32_t> order);

  std::vector<BoxBlock> nodes_;
  std::vector<uint32_t> ordinals_;
};

}  // namespace geoshard
