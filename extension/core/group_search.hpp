#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "extension/core/box_tree.hpp"

namespace geoshard {

/// Searches a tree for sixteen neighbouring windows in one descent. It can pause after any hit.
class GroupSearch {
 public:
  struct Hit {
    uint32_t position;  // of the item in the tree
    uint32_t windows;   // a bit for each window that it meets
  };

  explicit GroupSearch(const BoxTree& tree) : tree_(&tree), level_(tree.height()) {}

  /// `windows` must outlive the search. Only those with a bit in `wanted` count.
  void start(const BoxBlock& windows, uint32_t wanted = ~0U) {
    windows_ = &windows;
    bounds_ = windows.bounds();
    wanted_ = wanted;
    enter(tree_->height() - 1, 0, ~0U);
  }

  bool next(Hit& hit) {
    while (level_ < tree_->height() && wanted_ != 0) {
      Visit& visit = path_[level_];
      if (visit.slots == 0) {
        ++level_;
        continue;
      }
      const uint32_t slot = pop_slot(visit.slots);
      const uint32_t windows = windows_->meeting(visit.node->get(slot)) & wanted_;
      if (windows == 0) continue;
      const uint32_t child = BoxTree::child(visit.index, slot);
      if (level_ == 0) {
        hit = {child, windows};
        return true;
      }
      enter(level_ - 1, child, windows);
    }
    return false;
  }

  /// Stops looking for some windows of this group.
  void retire(uint32_t windows) { wanted_ &= ~windows; }

  /// Hides an item from all later groups, and with it any subtree that has nothing else left.
  void remove(uint32_t position) {
    removed_.resize(tree_->total_nodes());
    for (int level = 0; level < tree_->height(); ++level) {
      const uint32_t index = position / BoxTree::kFanOut;
      uint16_t& removed = removed_[tree_->offset(level, index)];
      removed |= 1U << position % BoxTree::kFanOut;
      if (removed != tree_->node(level, index).meeting(Box::everything())) return;
      position = index;
    }
  }

 private:
  struct Visit {
    const BoxBlock* node;
    uint32_t index;
    uint32_t slots;  // still to be tried
  };

  void enter(int level, uint32_t index, uint32_t windows) {
    const BoxBlock& node = tree_->node(level, index);
    uint32_t slots = 0;
    // Where the group has thinned out, its bounds would let too much through.
    if (uint32_t rest = windows & (windows - 1); (rest & (rest - 1)) == 0) {
      while (windows != 0) slots |= node.meeting(windows_->get(pop_slot(windows)));
    } else {
      slots = node.meeting(bounds_);
    }
    if (!removed_.empty()) slots &= ~uint32_t{removed_[tree_->offset(level, index)]};
    path_[level] = {&node, index, slots};
    level_ = level;
  }

  const BoxTree* tree_;
  const BoxBlock* windows_ = nullptr;
  Box bounds_;
  uint32_t wanted_ = 0;
  int level_;
  std::array<Visit, BoxTree::kMaxHeight> path_{};
  std::vector<uint16_t> removed_;  // by node
};

}  // namespace geoshard
