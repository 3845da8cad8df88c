#pragma once

#include <deque>

#include "extension/core/write/change.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/transaction/node_sessions.hpp"
#include "proxy/write/fragment_router.hpp"

extern "C" {
#include <executor/tuptable.h>
}

namespace geoshard::proxy {

/// Takes one statement's changes to one table to the nodes, in batches, without waiting for
/// replies. The caller holds the rows' locks. Rows are the shell's, with all columns fetched.
///
/// The memory context in which it is made must outlive it. Its methods allocate in the current
/// one, which the caller resets between rows.
class RowSender {
 public:
  RowSender(Relation shell, const TableInfo& table);
  ~RowSender();
  RowSender(const RowSender&) = delete;
  RowSender& operator=(const RowSender&) = delete;

  int64_t key_of(const TupleTableSlot* row);

  void insert(const Position& position, const TupleTableSlot* row);
  void update(const Position& old_position, const TupleTableSlot* old_row, const Position& position,
              const TupleTableSlot* row);
  /// `old_row` is needed only in a cloned table.
  void remove(const Position& position, const TupleTableSlot* old_row);
  /// Reads the latest version of a row from its node. Its values last until the next fetch.
  void fetch(const Position& position, TupleTableSlot* row);

  /// Returns when the nodes have applied everything.
  void finish();

  // A trigger or a function may run statements of its own in the middle of one that writes.

  static bool is_any_at_work();
  /// Lets a statement that starts now see the rows so far, in this table or, if zero, in all. The
  /// other tables' are sent too, since they must not end up in a savepoint of that statement's.
  static void share_work_so_far(TableId table);
  /// For a statement that started earlier, a cursor, and may now set a savepoint on the nodes.
  static void send_work_of_outer_transactions();
  static void note_rollback(int nesting) noexcept;

 private:
  struct Sent {
    pg::ReplyPtr reply;
    std::vector<Destination*> destinations;  // one for each row of the reply that counts
  };

  std::vector<Holder> holders(const Position& position, const TupleTableSlot* row);
  void add(const Holder& holder, Change change, int64_t key, const TupleTableSlot* row,
           const TupleTableSlot* old_row = nullptr);
  Datum leave_out_kept(const TupleTableSlot* row, const TupleTableSlot* old_row);
  void cover(Destination& destination, const TupleTableSlot* row);
  bool has_same_shape(const TupleTableSlot* row, const TupleTableSlot* old_row) const;
  void send(const std::vector<Destination*>& destinations);
  void send_all();
  void take_replies();

  TableInfo table_;
  StoredColumns columns_;
  std::vector<Oid> types_;
  MemoryContext memory_ = CurrentMemoryContext;
  FragmentRouter router_;
  std::vector<NodeId> every_node_;

  std::vector<Datum> values_;
  std::unique_ptr<bool[]> nulls_;
  std::map<Destination*, pg::RowEncoder> batches_;
  size_t unsent_bytes_ = 0;
  WriteMoment moment_;
  std::deque<Sent> sent_;
  /// Stays set if a nested statement's handler swallows an error of ours.
  bool is_sending_ = false;
  std::optional<pg::RowDecoder> fetched_;
};

}  // namespace geoshard::proxy
