#pragma once

#include <string_view>
#include <vector>

#include "extension/core/sphere/spheroid.hpp"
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

  void start(const Constants& constants) {
    constants_ = constants;
    is_exhausted_ = false;
  }

  /// Writes each row to sink.allocate(size) and passes it to sink.add(row), until `is_full()` or
  /// the end of the input.
  template <class Sink, class IsFull>
  void read(Sink& sink, IsFull is_full) {
    // One guard serves the whole loop, and an entry costs nothing until something is thrown.
    pg::call([&] {
      while (!is_exhausted_ && !is_full()) {
        TupleTableSlot* slot = ExecProcNode(child_);
        is_exhausted_ = TupIsNull(slot);
        if (is_exhausted_) return;
        slot_getsomeattrs(slot, last_column_);
        pg::entry([&] {
          if (measure(*slot)) sink.add(write(*slot, sink.allocate(header_.size)));
        });
      }
    });
  }

  [[nodiscard]] PlanState* child() const { return child_; }

 private:
  struct Column {
    int index;  // in the child's slot
    int16 length;
    bool by_value;
    std::string_view value;  // of the current tuple, if it is passed by reference
  };

  [[nodiscard]] size_t words_offset() const { return sizeof(Row) + (reach_index_ >= 0 ? 8 : 0); }
  [[nodiscard]] size_t key_offset() const { return words_offset() + columns_.size() * 8; }

  /// Fills in header_, key_ and the columns' values. Returns false if the row is of no use.
  bool measure(const TupleTableSlot& slot);
  Row* write(const TupleTableSlot& slot, char* memory);

  void describe_key(Datum value, double reach);
  void describe_on_plane(const StoredGeometry& geometry, double reach);
  void describe_on_sphere(const StoredGeometry& geometry, double reach);
  varlena* self_contained(Datum value);
  template <class Function, class... Arguments>
  auto call_in_scratch(Function function, Arguments... arguments);

  PlanState* child_;
  Predicate predicate_;
  bool on_geography_;
  bool key_is_cast_;
  bool is_build_;
  bool keeps_unmatched_;
  int key_index_;
  int reach_index_;
  int last_column_;
  std::vector<Column> columns_;
  MemoryContext scratch_;

  Constants constants_;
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
