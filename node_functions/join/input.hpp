#pragma once

#include <string_view>
#include <vector>

#include "extension/core/sphere/spheroid.hpp"
#include "node_functions/child_reader.hpp"
#include "node_functions/join/plan.hpp"
#include "node_functions/join/row.hpp"

extern "C" {
#include <executor/executor.h>
}

namespace geoshard::node {

/// The arguments of the spatial function that are the same for all rows of one scan.
struct Constants {
  double distance = 0;
  bool use_spheroid = true;
  bool any_is_null = false;

  friend bool operator==(const Constants&, const Constants&) = default;
};

/// Turns the tuples of a child plan into rows.
class Input {
 public:
  /// `scratch` is reset freely.
  Input(PlanState* child, const JoinPlan& plan, bool is_build, MemoryContext scratch);

  /// Makes rows carry a column of the child. Call it for all columns before locate().
  void keep_column(int column);
  [[nodiscard]] Unpacker::Column locate(int column, int target) const;

  void start(const Constants& constants);

  /// Writes each row to sink.allocate(size) and passes it to sink.add(row), until `is_full()` or
  /// the end of the input.
  template <class Sink, class IsFull>
  void read(Sink& sink, IsFull is_full) {
    // One guard serves the whole loop, and an entry costs nothing until something is thrown.
    pg::call([&] {
      for (TupleView tuple{}; !is_exhausted_ && !is_full();) {
        is_exhausted_ = !reader_.next(tuple);
        if (is_exhausted_) return;
        pg::entry([&] {
          if (read_simple_point(tuple, sink)) return;
          if (measure(tuple)) sink.add(write(tuple, sink.allocate(header_.size)));
        });
      }
    });
  }

  [[nodiscard]] PlanState* child() const { return reader_.child(); }

 private:
  struct Column {
    int index;  // in the child's slot
    int16 length;
    bool by_value;
    std::string_view value;  // of the current tuple, if it is passed by reference
  };

  [[nodiscard]] size_t words_offset() const { return sizeof(Row) + (reach_index_ >= 0 ? 8 : 0); }
  [[nodiscard]] size_t key_offset() const { return words_offset() + columns_.size() * 8; }

  /// A shortcut for the commonest large input: planar points with columns of fixed width.
  template <class Sink>
  bool read_simple_point(const TupleView& tuple, Sink& sink) const {
    constexpr size_t kPointSize = 28;
    constexpr size_t kCoordinatesAt = VARHDRSZ + kPointSize - sizeof(planar::Point);
    if (!allows_shortcut_ || tuple.nulls[key_index_]) return false;
    const char* key = DatumGetPointer(tuple.values[key_index_]);
    const bool is_short = VARATT_IS_1B(key) && VARSIZE_1B(key) == VARHDRSZ_SHORT + kPointSize;
    if (!is_short && !(VARATT_IS_4B_U(key) && VARSIZE_4B(key) == VARHDRSZ + kPointSize))
      return false;
    const StoredGeometry geometry({key + (is_short ? VARHDRSZ_SHORT : VARHDRSZ), kPointSize});
    if (!geometry.is_point()) return false;
    const auto point = load<planar::Point>(geometry.as_point().data);
    if (!point.is_in_range()) return false;
    for (const Column& column : columns_) {
      if (tuple.nulls[column.index]) return false;
    }

    const size_t offset = key_offset();
    const size_t size = offset + VARHDRSZ + kPointSize;
    char* memory = sink.allocate(size);
    Row* row = new (memory) Row{.box = widening_ > 0 ? point.box().widened(widening_) : point.box(),
                                .size = static_cast<uint32_t>(size),
                                .srid = geometry.srid(),
                                .key_offset = static_cast<uint16_t>(offset),
                                .point_offset = static_cast<uint16_t>(offset + kCoordinatesAt)};
    auto* word = reinterpret_cast<Datum*>(row + 1);
    for (const Column& column : columns_) {
      *word++ = column.by_value ? tuple.values[column.index] : offset;
    }
    SET_VARSIZE(memory + offset, VARHDRSZ + kPointSize);
    std::memcpy(memory + offset + VARHDRSZ, geometry.bytes().data(), kPointSize);
    sink.add(row);
    return true;
  }

  /// Fills in header_, key_ and the columns' values. Returns false if the row is of no use.
  bool measure(const TupleView& tuple);
  Row* write(const TupleView& tuple, char* memory);

  void describe_key(Datum value, double reach);
  void describe_on_plane(const StoredGeometry& geometry, double reach);
  void describe_on_sphere(const StoredGeometry& geometry, double reach);
  varlena* self_contained(Datum value);
  template <class Function, class... Arguments>
  auto call_in_scratch(Function function, Arguments... arguments);

  ChildReader reader_;
  Predicate predicate_;
  bool on_geography_;
  bool key_is_cast_;
  bool is_build_;
  bool keeps_unmatched_;
  int key_index_;
  int reach_index_;
  std::vector<Column> columns_;
  MemoryContext scratch_;

  bool any_constant_is_null_ = false;
  double widening_ = 0;
  bool allows_shortcut_ = false;
  bool is_exhausted_ = false;
  bool used_scratch_ = false;
  Row header_{};
  std::string_view key_;

  struct {
    int32_t srid = -1;
    std::optional<Spheroid> spheroid;
  } last_;
};

}  // namespace geoshard::node
