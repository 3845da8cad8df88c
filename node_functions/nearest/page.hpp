#pragma once

#include <memory>
#include <vector>

#include "extension/core/planar/shape.hpp"
#include "extension/core/sphere/shape.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/htup.h>
}

namespace geoshard::node::nearest {

/// A row of the input, in memory and on disk alike. This header is followed by the key, expanded
/// and aligned, and then by a minimal tuple of the other columns, if there are any.
struct Record {
  Box box;            // empty if the key is NULL or EMPTY; on the sphere, unwrapped bounds
  uint32_t size;      // of it all, a multiple of eight
  uint32_t key_size;  // zero for NULL

  [[nodiscard]] const char* data() const { return reinterpret_cast<const char*>(this + 1); }
  [[nodiscard]] Datum key() const { return PointerGetDatum(data()); }
  [[nodiscard]] StoredGeometry geometry() const {
    return StoredGeometry({data() + VARHDRSZ, key_size - VARHDRSZ});
  }
  [[nodiscard]] MinimalTuple tuple() const {
    return reinterpret_cast<MinimalTuple>(const_cast<char*>(data()) + MAXALIGN(key_size));
  }
};

/// Some records in memory, with a tree of their boxes and, once asked for, their keys' indexes.
class Page {
 public:
  /// Room for records, which add() then takes in turn.
  char* allocate(size_t size) { return arena_.allocate(size); }
  void add(const Record* record) { rows_.push_back({record}); }
  void finish();

  [[nodiscard]] uint32_t size() const { return static_cast<uint32_t>(rows_.size()); }
  [[nodiscard]] const Record& record(uint32_t row) const { return *rows_[row].record; }
  [[nodiscard]] const BoxTree& tree() const { return tree_; }
  /// The rows that have no box, and so are not in the tree.
  [[nodiscard]] const std::vector<uint32_t>& unplaced() const { return unplaced_; }

  planar::Shape& planar_shape(uint32_t row);
  const SphereShape& sphere_shape(uint32_t row);

  [[nodiscard]] size_t memory_bytes() const;
  /// About what a record comes to need, with all its indexes.
  static size_t memory_estimate(const Record& record);

 private:
  struct Row {
    const Record* record;
    void* shape = nullptr;  // of the one kind that the operator uses
  };

  Arena arena_;
  std::vector<Row> rows_;
  BoxTree tree_;
  std::vector<uint32_t> unplaced_;
  std::vector<std::unique_ptr<SphereShape>> sphere_shapes_;
  size_t sphere_bytes_ = 0;
};

}  // namespace geoshard::node::nearest
