#pragma once

#include <deque>
#include <span>
#include <vector>

#include "extension/core/box_tree.hpp"
#include "extension/core/planar/shape.hpp"
#include "extension/core/sphere/shape.hpp"
#include "node_functions/join/row.hpp"

namespace geoshard::node {

/// Rows in a box tree, with the shapes of their keys, which are made when first needed.
/// A row has an entry for each of its boxes: none, one or two.
class RowIndex {
 public:
  struct Entry {
    void prefetch() const {
      prefetch_line(&row->size);
      prefetch_line(row->bytes() + 2 * sizeof(Row) + 7);
      if (shape != nullptr) prefetch_line(shape);
    }

    Row* row;
    void* shape;
  };

  /// `scratch` is reset freely.
  explicit RowIndex(MemoryContext scratch) : scratch_(scratch) {}

  /// The rows must stay until the next call.
  void assign(const RowSet& set, bool keep_order = false);

  [[nodiscard]] const BoxTree& tree() const { return tree_; }
  [[nodiscard]] Entry& entry(uint32_t position) { return entries_[position]; }
  [[nodiscard]] Box box(uint32_t position) const {
    return tree_.node(0, position / BoxTree::kFanOut).get(position % BoxTree::kFanOut);
  }
  [[nodiscard]] bool has_wrapping_rows() const { return has_wrapping_rows_; }

  planar::Shape& planar_shape(Entry& entry) {
    if (entry.shape == nullptr)
      entry.shape = arena_.make<planar::Shape>(expand(*entry.row), arena_);
    return *static_cast<planar::Shape*>(entry.shape);
  }
  const SphereShape& sphere_shape(Entry& entry);

  [[nodiscard]] size_t memory_bytes() const {
    return tree_.memory_bytes() + entries_.capacity() * sizeof(Entry) + arena_.memory_bytes() +
           sphere_bytes_;
  }

 private:
  StoredGeometry expand(const Row& row);

  MemoryContext scratch_;
  BoxTree tree_;
  std::vector<Entry> entries_;
  bool has_wrapping_rows_ = false;
  Arena arena_;
  std::deque<SphereShape> sphere_shapes_;
  size_t sphere_bytes_ = 0;
};

}  // namespace geoshard::node
