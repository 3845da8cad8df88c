#pragma once

#include "proxy/directory/directory.hpp"

extern "C" {
#include <access/genam.h>
#include <access/tableam.h>
}

namespace geoshard::proxy {

/// A version of a row, as the directory knows it.
struct Entry {
  ItemPointerData tid;
  Position position;

  static Entry in(TupleTableSlot* directory_row)SERVER_STYLE;
};

/// Finds entries by row identity.
class EntryFinder {
 public:
  EntryFinder(Relation directory, Snapshot snapshot) SERVER_STYLE;

  /// The snapshot must show the row.
  Entry find(int64_t row_id) SERVER_STYLE;
  void close() SERVER_STYLE;

 private:
  Relation index_;
  IndexScanDesc scan_;
  TupleTableSlot* slot_;
};

/// One statement's changes to a directory. Violations of its keys are reported as the shell's.
class DirectoryWriter {
 public:
  DirectoryWriter(const TableInfo& table, EState* executor, bool is_speculative) SERVER_STYLE;

  [[nodiscard]] Relation relation() const { return target_->ri_RelationDesc; }
  [[nodiscard]] TupleTableSlot* new_slot() const SERVER_STYLE;

  /// Makes the entry of a row of the shell, which may point into that row.
  void make(TupleTableSlot* row, const Position& position, TupleTableSlot* entry) SERVER_STYLE;

  void insert(TupleTableSlot* entry) SERVER_STYLE;
  /// Each of these must then be indexed.
  void store(TupleTableSlot** entries, int count) SERVER_STYLE;
  void index(TupleTableSlot* entry) SERVER_STYLE;

  /// Inserts the entry unless it has a key in common with a committed one, or one of this
  /// transaction, which it then returns. `arbiters` are indexes of the directory; none means all.
  bool try_insert(TupleTableSlot* entry, List* arbiters, ItemPointer conflict) SERVER_STYLE;

  TM_Result update(const Entry& old, TupleTableSlot* entry, TM_FailureData* failure,
                   LockTupleMode* mode) SERVER_STYLE;
  TM_Result remove(const Entry& old, TM_FailureData* failure) SERVER_STYLE;

  void close() SERVER_STYLE;

 private:
  void add_index_entries(TupleTableSlot* entry, bool* has_conflict, List* arbiters) SERVER_STYLE;

  EState* executor_;
  ResultRelInfo* target_;
  const DirectoryRowMaker* maker_;
};

}  // namespace geoshard::proxy
