#include "extension/pg/rows/frozen_loader.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/rel.h>
}

namespace geoshard::pg {
namespace {

constexpr size_t kMostRows = 1000;
constexpr size_t kMostBytes = size_t{256} * 1024;
constexpr int kOptions = TABLE_INSERT_FROZEN | TABLE_INSERT_SKIP_FSM;

}  // namespace

FrozenLoader::FrozenLoader(Relation table) : table_(table), slots_(kMostRows) {
  const SubTransactionId current = GetCurrentSubTransactionId();
  if (table->rd_createSubid != current && table->rd_newRelfilenodeSubid != current) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "only a table created in this subtransaction can be loaded frozen");
  }
  call([&] {
    context_ = AllocSetContextCreate(CurrentMemoryContext, "geoshard load", ALLOCSET_DEFAULT_SIZES);
    row_context_ = AllocSetContextCreate(context_, "geoshard load rows", ALLOCSET_DEFAULT_SIZES);
    MemoryContext previous = MemoryContextSwitchTo(context_);
    bulk_ = GetBulkInsertState();
    // A copy, which the slots need not pin.
    TupleDesc columns = CreateTupleDescCopy(RelationGetDescr(table));
    for (TupleTableSlot*& slot : slots_) slot = MakeSingleTupleTableSlot(columns, &TTSOpsHeapTuple);
    MemoryContextSwitchTo(previous);
  });
}

void FrozenLoader::add(const Datum* values, const bool* nulls) {
  call([&] {
    MemoryContext previous = MemoryContextSwitchTo(row_context_);
    HeapTuple tuple = heap_form_tuple(RelationGetDescr(table_), const_cast<Datum*>(values),
                                      const_cast<bool*>(nulls));
    ExecStoreHeapTuple(tuple, slots_[rows_++], true);
    bytes_ += tuple->t_len;
    MemoryContextSwitchTo(previous);
    if (rows_ == kMostRows || bytes_ >= kMostBytes) flush();
  });
}

void FrozenLoader::flush() SERVER_STYLE {
  CHECK_FOR_INTERRUPTS();
  MemoryContext previous = MemoryContextSwitchTo(row_context_);
  table_multi_insert(table_, slots_.data(), static_cast<int>(rows_), GetCurrentCommandId(true),
                     kOptions, bulk_);
  MemoryContextSwitchTo(previous);
  for (size_t i = 0; i < rows_; ++i) ExecClearTuple(slots_[i]);
  MemoryContextReset(row_context_);
  rows_ = bytes_ = 0;
}

void FrozenLoader::finish() {
  call([&] {
    if (rows_ > 0) flush();
    FreeBulkInsertState(bulk_);
    table_finish_bulk_insert(table_, kOptions);
    MemoryContextDelete(context_);
  });
}

}  // namespace geoshard::pg
