#pragma once

// The join's copy of an input row. It holds no pointer, so it can go to disk or to shared memory.

#include <vector>

#include "extension/core/arena.hpp"
#include "extension/core/planar/segment.hpp"
#include "extension/core/sphere/bounds.hpp"
#include "extension/pg/bridge.hpp"

namespace geoshard::node {

/// A header, followed by: the reach, if any; a word for each column, which holds its value or the
/// offset of its value; the key as PostGIS stored it, perhaps compressed or a TOAST pointer; the
/// other values; and, if any column is null, a flag for each.
struct alignas(8) Row {
  /// For each row in a RowIndex, while it is being built.
  static constexpr size_t kIndexBytes = 72;
  /// For a key's index of segments, on the plane or on the sphere.
  static constexpr size_t shape_bytes(size_t key_size) { return 512 + key_size / 3; }

  [[nodiscard]] const char* bytes() const { return reinterpret_cast<const char*>(this); }
  [[nodiscard]] bool has_key() const { return key_offset != 0; }
  [[nodiscard]] varlena* key() const {
    return reinterpret_cast<varlena*>(const_cast<char*>(bytes() + key_offset));
  }
  [[nodiscard]] bool is_point() const { return point_offset != 0; }
  [[nodiscard]] planar::Point point() const { return load<planar::Point>(bytes() + point_offset); }
  [[nodiscard]] double reach() const { return has_reach ? load<double>(bytes() + sizeof(Row)) : 0; }

  /// The size of the key once it is fetched and decompressed.
  [[nodiscard]] size_t key_size() const;

  /// The memory that joining this row can take, so that nothing need be evicted once it is loaded.
  [[nodiscard]] size_t footprint() const {
    return size + kIndexBytes + (is_point() || !has_key() ? 0 : prepared_bytes());
  }

  /// One box, or two for a row that wraps.
  [[nodiscard]] SphereBounds boxes() const {
    if (!wraps) return SphereBounds(box);
    return {{box.xmin, box.ymin, 180, box.ymax}, {-180, box.ymin, box.xmax, box.ymax}};
  }
  [[nodiscard]] Box hull() const { return wraps ? Box{-180, box.ymin, 180, box.ymax} : box; }

  /// Rows can match only if these meet. Empty for a row that can match nothing.
  Box box;
  uint32_t size;    // a multiple of eight
  uint32_t number;  // a build row's serial number; a probe row's next partition
  int32_t srid : 24;
  bool wraps : 1;  // the box runs east from xmin, across the antimeridian, to xmax
  bool has_reach : 1;
  bool has_nulls : 1;
  bool matched : 1;  // for probe rows
  uint16_t key_offset;
  uint16_t point_offset;  // of the coordinates, if the key is an ordinary point

 private:
  [[nodiscard]] size_t prepared_bytes() const;
};

/// Rows in private memory.
class RowSet {
 public:
  char* allocate(size_t size) { return arena_.allocate(size); }

  /// The row must outlive the set, or have come from allocate().
  void add(Row* row) {
    mixes_srids_ |= !rows_.empty() && row->srid != last_srid_;
    last_srid_ = row->srid;
    rows_.push_back(row);
    boxes_.push_back(row->box);
    has_wrapping_rows_ |= row->wraps;
    footprint_ += row->footprint();
  }

  void add_copy(const Row& row) {
    add(static_cast<Row*>(std::memcpy(allocate(row.size), &row, row.size)));
  }

  void clear() {
    arena_.reset();
    rows_.clear();
    boxes_.clear();
    mixes_srids_ = has_wrapping_rows_ = false;
    footprint_ = 0;
  }

  [[nodiscard]] const std::vector<Row*>& rows() const { return rows_; }
  // These are gathered on the way in, since another pass over the rows would miss the cache.
  [[nodiscard]] const std::vector<Box>& boxes() const { return boxes_; }
  [[nodiscard]] bool has_wrapping_rows() const { return has_wrapping_rows_; }
  [[nodiscard]] bool mixes_srids() const { return mixes_srids_; }

  [[nodiscard]] size_t footprint() const { return footprint_; }
  [[nodiscard]] size_t memory_bytes() const {
    return arena_.memory_bytes() + rows_.capacity() * (sizeof(void*) + sizeof(Box));
  }

 private:
  Arena arena_;
  std::vector<Row*> rows_;
  std::vector<Box> boxes_;
  size_t footprint_ = 0;
  int32_t last_srid_ = 0;
  bool mixes_srids_ = false;
  bool has_wrapping_rows_ = false;
};

/// Copies some columns of stored rows into a slot's arrays.
class Unpacker {
 public:
  struct Column {
    uint32_t word_offset;
    uint32_t null_offset;  // from the end of the row
    uint32_t target;
    bool by_value;
  };

  void add(const Column& column) { columns_.push_back(column); }

  /// No row gives nulls.
  void unpack(const Row* row, Datum* values, bool* nulls) const {
    if (row == nullptr) {
      for (const Column& column : columns_) nulls[column.target] = true;
      return;
    }
    const bool has_nulls = row->has_nulls;
    for (const Column& column : columns_) {
      const auto word = load<Datum>(row->bytes() + column.word_offset);
      values[column.target] = word + (column.by_value ? 0 : PointerGetDatum(row));
      nulls[column.target] = has_nulls && row->bytes()[row->size - column.null_offset] != 0;
    }
  }

 private:
  std::vector<Column> columns_;
};

}  // namespace geoshard::node
