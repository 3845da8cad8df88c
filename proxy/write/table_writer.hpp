#pragma once

#include "proxy/write/directory_writer.hpp"
#include "proxy/write/row_ids.hpp"

extern "C" {
#include <commands/trigger.h>
}

namespace geoshard::proxy {

class RowSender;

/// The steps by which one statement changes rows of a shell: in its directory, on the nodes, and
/// in the queue of triggers. It lives in the executor's memory.
class TableWriter {
 public:
  TableWriter(EState* executor, ResultRelInfo* shell, bool is_speculative) SERVER_STYLE;

  DirectoryWriter& directory() { return directory_; }
  [[nodiscard]] const TableInfo& table() const { return table_; }
  /// The entry that was last made.
  [[nodiscard]] TupleTableSlot* entry() const { return entry_; }

  /// Runs BEFORE triggers, and completes and checks the row. False if a trigger has dropped it.
  bool admit_new_row(TupleTableSlot* row) SERVER_STYLE;
  /// The same for a new version, after its triggers.
  void admit_new_version(TupleTableSlot* row) SERVER_STYLE;

  /// Makes the entry of a new row; the caller adds it to the directory and then calls insert().
  Position place(TupleTableSlot* row, TupleTableSlot* entry) SERVER_STYLE;
  void insert(const Position& position, TupleTableSlot* row,
              TransitionCaptureState* transitions) SERVER_STYLE;

  /// These wait for the row's lock, and change nothing unless they return TM_Ok.
  TM_Result update(const Entry& old, TupleTableSlot* old_row, TupleTableSlot* row,
                   TransitionCaptureState* transitions, TM_FailureData* failure,
                   LockTupleMode* mode) SERVER_STYLE;
  TM_Result remove(const Entry& old, TupleTableSlot* old_row, TransitionCaptureState* transitions,
                   TM_FailureData* failure) SERVER_STYLE;

  /// The caller has locked the entry.
  void fetch(const Entry& entry, TupleTableSlot* row) SERVER_STYLE;

  void finish() SERVER_STYLE;

 private:
  template <class Step>
  void with_sender(Step step) SERVER_STYLE;
  void complete_and_check(TupleTableSlot* row, CmdType command) SERVER_STYLE;

  EState* executor_;
  ResultRelInfo* shell_;
  TableInfo table_;
  DirectoryWriter directory_;
  TupleTableSlot* entry_;
  RowSender* sender_;
  RowIds* row_ids_ = nullptr;
};

}  // namespace geoshard::proxy
