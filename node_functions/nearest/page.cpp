#include "node_functions/nearest/page.hpp"

#include "node_functions/join/row.hpp"

namespace geoshard::node::nearest {

void Page::finish() {
  std::vector<Box> boxes;
  boxes.reserve(rows_.size());
  for (uint32_t row = 0; row < size(); ++row) {
    if (boxes.emplace_back(record(row).box).is_empty()) unplaced_.push_back(row);
  }
  tree_ = BoxTree(boxes);
}

planar::Shape& Page::planar_shape(uint32_t row) {
  void*& shape = rows_[row].shape;
  if (shape == nullptr) shape = arena_.make<planar::Shape>(record(row).geometry(), arena_);
  return *static_cast<planar::Shape*>(shape);
}

const SphereShape& Page::sphere_shape(uint32_t row) {
  void*& shape = rows_[row].shape;
  if (shape == nullptr) {
    shape =
        sphere_shapes_.emplace_back(std::make_unique<SphereShape>(record(row).geometry())).get();
    sphere_bytes_ += sizeof(SphereShape) + sphere_shapes_.back()->memory_bytes();
  }
  return *static_cast<SphereShape*>(shape);
}

size_t Page::memory_bytes() const {
  return sizeof(Page) + arena_.memory_bytes() + rows_.capacity() * sizeof(Row) +
         tree_.memory_bytes() + unplaced_.capacity() * sizeof(uint32_t) + sphere_bytes_;
}

size_t Page::memory_estimate(const Record& record) {
  const bool needs_shape = !record.box.is_empty() && !record.geometry().is_point();
  return record.size + 2 * sizeof(Row) + sizeof(Box) + BoxTree::kBytesPerItem +
         (needs_shape ? node::Row::shape_bytes(record.key_size) : 0);
}

}  // namespace geoshard::node::nearest
