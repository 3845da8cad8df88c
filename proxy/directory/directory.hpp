#pragma once

// A table's directory is a heap table on the proxy with one row for each of its rows:
//
//   row_id  the row's identity: an identity column, with a unique index
//   key     its placement key, so that Layout::home finds its fragment
//   ...     for each unique index of the shell, the values that the index would hold, and for a
//           partial one a boolean that says whether it would hold the row
//
// Each unique index has a counterpart over its columns. The directory stores what users'
// expressions gave and evaluates none, so it can belong to the extension. Those columns and indexes
// depend on the shell's index: that is how they are found, and they are dropped with it.

#include <vector>

#include "extension/pg/rows/frozen_loader.hpp"
#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <nodes/execnodes.h>
}

namespace geoshard::proxy {

inline constexpr AttrNumber kDirectoryRowId = 1;
inline constexpr AttrNumber kDirectoryKey = 2;

/// The directory's counterpart of a unique index of the shell, or InvalidOid.
Oid directory_index(const TableInfo& table, Oid shell_index) SERVER_STYLE;
/// The other way round.
Oid shell_index_of(Oid directory_index) SERVER_STYLE;

/// Whether the directory was built after the snapshot was taken. It then holds the rows as they
/// were at that later time, and shows them to every snapshot.
bool is_newer_than(Relation directory, Snapshot snapshot) SERVER_STYLE;

/// Makes directory rows from the shell's rows.
class DirectoryRowMaker {
 public:
  DirectoryRowMaker(Relation directory, EState* executor);

  /// Fills a value for each of the directory's columns. They may point into `row`, or into the
  /// executor's per-tuple memory, which the caller resets.
  void make(TupleTableSlot* row, const Position& position, Datum* values, bool* nulls) const;

 private:
  struct Key {
    IndexInfo* index;
    bool is_partial;
    ExprState* predicate;
    int first_column;  // counted from zero
  };

  EState* executor_;
  int column_count_;
  std::vector<Key> keys_;
};

/// Creates a directory and fills it. The indexes are built at the end.
class DirectoryBuilder {
 public:
  DirectoryBuilder(Relation shell, TableId table, int64_t next_row_id, EState* executor);

  void add(TupleTableSlot* row, const Position& position);
  /// Returns the directory.
  Oid finish();

 private:
  Relation shell_;
  Relation directory_;
  DirectoryRowMaker maker_;
  pg::FrozenLoader loader_;
  Datum* values_;
  bool* nulls_;
};

void drop_directory(Oid directory);

}  // namespace geoshard::proxy
