#pragma once

#include <utility>

#include "extension/core/index/copies.hpp"
#include "extension/core/index/fragment.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_bytes.hpp"

namespace geoshard::node {

/// Works out a fragment's entry in the global index from its rows, whose identity comes last.
class FragmentSummary {
 public:
  /// `geometry` counts from zero, and is negative for a table without one.
  FragmentSummary(TupleDesc columns, int geometry) : columns_(columns), geometry_(geometry) {}

  void add(const Datum* values, const bool* nulls) {
    if (is_copy(DatumGetInt64(values[columns_->natts - 1]))) return;
    ++rows_;
    bytes_ += static_cast<int64_t>(pg::row_bytes(columns_, columns_->natts, values, nulls) -
                                   sizeof(int64_t));  // the row identity is not the user's
    if (geometry_ >= 0 && !nulls[geometry_]) {
      cover_.add(pg::stored_geometry_header(values[geometry_]));
    }
  }

  void add_to(Fragment& fragment) && {
    fragment.rows += rows_;
    fragment.bytes += bytes_;
    fragment.cover.add(std::move(cover_).finish());
  }

 private:
  TupleDesc columns_;
  int geometry_;
  int64_t rows_ = 0;
  int64_t bytes_ = 0;
  CoverBuilder cover_;
};

}  // namespace geoshard::node
