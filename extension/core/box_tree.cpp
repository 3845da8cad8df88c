#include "extension/core/box_tree.hpp"

#include "extension/core/hilbert.hpp"

namespace geoshard {

BoxTree::BoxTree(std::span<const Box> boxes) : ordinals_(spatial_order(boxes, kFanOut)) {
  size_t count = std::max<size_t>(size(), 1);
  do {
    count = (count + kFanOut - 1) / kFanOut;
    level_starts_[height_ + 1] = level_starts_[height_] + static_cast<uint32_t>(count);
    ++height_;
  } while (count > 1);
  nodes_.resize(level_starts_[height_]);

  for (uint32_t i = 0; i < size(); ++i) nodes_[i / kFanOut].set(i % kFanOut, boxes[ordinals_[i]]);
  for (int level = 1; level < height_; ++level) {
    for (uint32_t i = 0; i < node_count(level - 1); ++i) {
      nodes_[level_starts_[level] + i / kFanOut].set(i % kFanOut, node(level - 1, i).bounds());
    }
  }
}

}  // namespace geoshard
