#include "extension/core/box_tree.hpp"

#include <utility>

#include "extension/core/hilbert.hpp"

namespace geoshard {

TreeLayout::TreeLayout(size_t items) {
  size_t count = std::max<size_t>(items, 1);
  do {
    count = (count + kFanOut - 1) / kFanOut;
    starts_[height_ + 1] = starts_[height_] + static_cast<uint32_t>(count);
    ++height_;
  } while (count > 1);
}

void TreeLayout::fill_upper_levels(BoxBlock* nodes) const {
  for (int level = 1; level < height_; ++level) {
    for (uint32_t i = 0; i < node_count(level - 1); ++i) {
      nodes[offset(level, i / kFanOut)].set(i % kFanOut, nodes[offset(level - 1, i)].bounds());
    }
  }
}

BoxTree::BoxTree(std::span<const Box> boxes) : BoxTree(boxes, spatial_order(boxes, kFanOut)) {}

BoxTree BoxTree::in_given_order(std::span<const Box> boxes) {
  std::vector<uint32_t> order;
  order.reserve(boxes.size());
  for (uint32_t i = 0; i < boxes.size(); ++i) {
    if (!boxes[i].is_empty()) order.push_back(i);
  }
  return {boxes, std::move(order)};
}

BoxTree::BoxTree(std::span<const Box> boxes, std::vector<uint32_t> order)
    : TreeLayout(order.size()), nodes_(total_nodes()), ordinals_(std::move(order)) {
  for (uint32_t i = 0; i < size(); ++i) nodes_[i / kFanOut].set(i % kFanOut, boxes[ordinals_[i]]);
  fill_upper_levels(nodes_.data());
}

}  // namespace geoshard
