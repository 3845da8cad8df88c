#include "proxy/dispatch/row_source.hpp"

#include <algorithm>
#include <deque>

#include "extension/pg/remote/wait.hpp"

extern "C" {
#include <utils/sortsupport.h>
}

namespace geoshard::proxy {
namespace {

/// Turns batches into rows in a slot.
class RowCursor {
 public:
  explicit RowCursor(TupleDesc columns)
      : decoder_(pg::column_types(columns)),
        slot_(pg::call(MakeSingleTupleTableSlot, columns, &TTSOpsVirtual)),
        row_memory_(pg::call([] {
          return AllocSetContextCreate(CurrentMemoryContext, "geoshard row", ALLOCSET_SMALL_SIZES);
        })) {}

  template <class NextBatch>
  bool advance(NextBatch next_batch) {
    MemoryContextReset(row_memory_);
    const pg::ContextScope scope(row_memory_);
    ExecClearTuple(slot_);
    while (!decoder_.next(slot_->tts_values, slot_->tts_isnull)) {
      std::optional<std::string> batch = next_batch();
      if (!batch) return false;
      decoder_.open(std::move(*batch));
    }
    ExecStoreVirtualTuple(slot_);
    return true;
  }

  [[nodiscard]] TupleTableSlot* row() const { return slot_; }

 private:
  pg::RowDecoder decoder_;
  TupleTableSlot* slot_;
  MemoryContext row_memory_;
};

class UnorderedRows : public RowSource {
 public:
  UnorderedRows(Dispatch& dispatch, TupleDesc columns) : dispatch_(dispatch), cursor_(columns) {}

  TupleTableSlot* next() override {
    const bool found = cursor_.advance([&] { return next_batch_of_any(dispatch_.streams()); });
    return found ? cursor_.row() : nullptr;
  }

 private:
  Dispatch& dispatch_;
  RowCursor cursor_;
};

class MergedRows : public RowSource {
 public:
  MergedRows(Dispatch& dispatch, const RemotePlan& plan, TupleDesc columns)
      : dispatch_(dispatch), columns_(columns) {
    for (const PlanSortKey& key : plan.sort_keys) {
      SortSupportData& support =
          keys_.emplace_back(SortSupportData{.ssup_cxt = memory_,
                                             .ssup_collation = key.collation,
                                             .ssup_nulls_first = key.nulls_first,
                                             .ssup_attno = static_cast<AttrNumber>(key.output)});
      pg::call(PrepareSortSupportFromOrderingOp, key.ordering, &support);
    }
  }

  TupleTableSlot* next() override {
    if (current_) enter(*std::exchange(current_, std::nullopt));
    // The caller's memory outlasts a rescan.
    const pg::ContextScope scope(memory_);
    for (;;) {
      while (cursors_.size() < dispatch_.streams().size()) {
        cursors_.emplace_back(columns_);
        enter(cursors_.size() - 1);
      }
      const std::optional<double> bound = dispatch_.nearest_unopened();
      if (!bound || has_row_nearer_than(*bound)) break;
      dispatch_.open_nearest();
    }
    if (heap_.empty()) return nullptr;
    std::pop_heap(heap_.begin(), heap_.end(), [&](size_t a, size_t b) { return follows(a, b); });
    current_ = heap_.back();
    heap_.pop_back();
    return cursors_[*current_].row();
  }

 private:
  /// Puts a stream's next row into the heap.
  void enter(size_t stream) {
    const auto next_batch = [&] {
      // Another node's failure should not have to wait for this one's sort.
      std::vector<NodeStream>& streams = dispatch_.streams();
      pg::wait_until([&] {
        for (const NodeStream& other : streams) other.check();
        return streams[stream].is_ready();
      });
      return streams[stream].next();
    };
    if (!cursors_[stream].advance(next_batch)) return;
    heap_.push_back(stream);
    std::push_heap(heap_.begin(), heap_.end(), [&](size_t a, size_t b) { return follows(a, b); });
  }

  bool follows(size_t a, size_t b) {
    const TupleTableSlot* first = cursors_[a].row();
    const TupleTableSlot* second = cursors_[b].row();
    return pg::call([&] {
      for (SortSupportData& key : keys_) {
        const int column = key.ssup_attno;
        const int order =
            ApplySortComparator(first->tts_values[column], first->tts_isnull[column],
                                second->tts_values[column], second->tts_isnull[column], &key);
        if (order != 0) return order > 0;
      }
      return false;
    });
  }

  [[nodiscard]] bool has_row_nearer_than(double bound) const {
    if (heap_.empty()) return false;
    const TupleTableSlot* best = cursors_[heap_.front()].row();
    const int column = keys_.front().ssup_attno;
    return !best->tts_isnull[column] && DatumGetFloat8(best->tts_values[column]) < bound;
  }

  Dispatch& dispatch_;
  TupleDesc columns_;
  MemoryContext memory_ = CurrentMemoryContext;
  std::deque<SortSupportData> keys_;
  std::deque<RowCursor> cursors_;  // one for each stream
  std::vector<size_t> heap_;
  std::optional<size_t> current_;
};

}  // namespace

std::unique_ptr<RowSource> rows_of(Dispatch& dispatch, const RemotePlan& plan, TupleDesc columns) {
  if (plan.sort_keys.empty()) return std::make_unique<UnorderedRows>(dispatch, columns);
  return std::make_unique<MergedRows>(dispatch, plan, columns);
}

}  // namespace geoshard::proxy
