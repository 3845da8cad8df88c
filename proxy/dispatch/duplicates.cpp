#include "proxy/dispatch/duplicates.hpp"

#include "extension/core/join/identity_table.hpp"

extern "C" {
#include <utils/tuplesort.h>
#include <utils/typcache.h>
}

namespace geoshard::proxy {
namespace {

class DuplicateFilter : public RowSource {
 public:
  DuplicateFilter(std::unique_ptr<RowSource> source, TupleDesc columns, int identity_count,
                  int64_t copies, uint64_t* removed)
      : source_(std::move(source)),
        columns_(columns),
        first_identity_(columns->natts - identity_count),
        copies_(copies),
        removed_(removed),
        identity_(identity_count),
        table_(identity_count, static_cast<size_t>(work_mem) * 1024 / 2) {}

  TupleTableSlot* next() override {
    while (sorted_row_ == nullptr) {
      pg::check_for_interrupts();
      TupleTableSlot* row = source_->next();
      if (row == nullptr) {
        if (overflow_ == nullptr) return nullptr;
        sort_overflow();
      } else if (row->tts_isnull[first_identity_]) {
        return row;
      } else if (const int64_t count = table_.count(identity_of(row)); count == 0) {
        set_aside(row);
      } else if (is_due(count)) {
        return row;
      }
    }
    while (pg::call(tuplesort_gettupleslot, overflow_, true, false, sorted_row_, nullptr)) {
      pg::call(slot_getallattrs, sorted_row_);
      if (identity_of(sorted_row_) != last_sorted_) sorted_count_ = 0;
      last_sorted_ = identity_;
      if (is_due(++sorted_count_)) return sorted_row_;
    }
    return nullptr;
  }

  void release() override {
    if (overflow_ != nullptr) pg::call(tuplesort_end, std::exchange(overflow_, nullptr));
  }

 private:
  const std::vector<int64_t>& identity_of(const TupleTableSlot* row) {
    for (size_t i = 0; i < identity_.size(); ++i) {
      identity_[i] = DatumGetInt64(row->tts_values[first_identity_ + i]);
    }
    return identity_;
  }

  bool is_due(int64_t count) {
    if (count != copies_) ++*removed_;
    return count == copies_;
  }

  void set_aside(TupleTableSlot* row) {
    const pg::ContextScope scope(memory_);
    pg::call([&] {
      if (overflow_ == nullptr) overflow_ = begin_sort();
      tuplesort_puttupleslot(overflow_, row);
    });
  }

  [[nodiscard]] Tuplesortstate* begin_sort() const SERVER_STYLE {
    const int count = static_cast<int>(identity_.size());
    auto* keys = pg::allocate<AttrNumber>(count);
    auto* orderings = pg::allocate<Oid>(count);
    for (int i = 0; i < count; ++i) {
      keys[i] = static_cast<AttrNumber>(first_identity_ + i + 1);
      orderings[i] = lookup_type_cache(INT8OID, TYPECACHE_LT_OPR)->lt_opr;
    }
    return tuplesort_begin_heap(columns_, count, keys, orderings, pg::allocate<Oid>(count),
                                pg::allocate<bool>(count), work_mem / 2, nullptr, TUPLESORT_NONE);
  }

  void sort_overflow() {
    const pg::ContextScope scope(memory_);
    pg::call(tuplesort_performsort, overflow_);
    sorted_row_ = pg::call(MakeSingleTupleTableSlot, columns_, &TTSOpsMinimalTuple);
  }

  std::unique_ptr<RowSource> source_;
  TupleDesc columns_;
  int first_identity_;
  int64_t copies_;
  uint64_t* removed_;
  MemoryContext memory_ = CurrentMemoryContext;
  std::vector<int64_t> identity_;
  IdentityTable table_;

  Tuplesortstate* overflow_ = nullptr;
  TupleTableSlot* sorted_row_ = nullptr;
  std::vector<int64_t> last_sorted_;
  int64_t sorted_count_ = 0;
};

}  // namespace

std::unique_ptr<RowSource> without_duplicates(std::unique_ptr<RowSource> source, TupleDesc columns,
                                              int identity_count, int64_t copies,
                                              uint64_t* removed) {
  return std::make_unique<DuplicateFilter>(std::move(source), columns, identity_count, copies,
                                           removed);
}

}  // namespace geoshard::proxy
