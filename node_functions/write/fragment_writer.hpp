#pragma once

#include "extension/pg/palloc_vector.hpp"

extern "C" {
#include <access/genam.h>
#include <nodes/execnodes.h>
}

namespace geoshard::node {

/// Every change to the rows of a fragment in service passes through here. The proxy has checked
/// the constraints and holds the rows' locks. It allocates in the current memory context.
class FragmentWriter {
 public:
  explicit FragmentWriter(Relation fragment) SERVER_STYLE;

  /// The user's columns, counted from zero among the fragment's.
  [[nodiscard]] const pg::PallocVector<int>& columns() const { return columns_; }

  /// `values` and `nulls` follow columns(). The row is stored by finish().
  void insert(int64_t row_id, int64_t key, const Datum* values, const bool* nulls) SERVER_STYLE;
  /// `kept` is null, or says for each column whether its value stays.
  void update(int64_t row_id, const Datum* values, const bool* nulls,
              const char* kept) SERVER_STYLE;
  void remove(int64_t row_id) SERVER_STYLE;

  /// Returns by how many bytes the fragment's own rows have grown.
  int64_t finish() SERVER_STYLE;

 private:
  struct NewRow {
    int64_t key;
    TupleTableSlot* slot;
  };

  void find(int64_t row_id) SERVER_STYLE;
  void fill(int64_t row_id, const Datum* values, const bool* nulls, const char* kept) SERVER_STYLE;
  int64_t bytes_of(const TupleTableSlot* row) const SERVER_STYLE;
  void store_new_rows() SERVER_STYLE;

  Relation fragment_;
  TupleDesc description_;
  pg::PallocVector<int> columns_;
  int row_id_column_ = -1;
  EState* executor_;
  ResultRelInfo* target_;
  IndexScanDesc by_row_id_ = nullptr;
  TupleTableSlot* old_row_;
  TupleTableSlot* new_row_;
  pg::PallocVector<NewRow> new_rows_;
  int64_t bytes_ = 0;
};

}  // namespace geoshard::node
