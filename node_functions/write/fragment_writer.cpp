#include "node_functions/write/fragment_writer.hpp"

#include <algorithm>

#include "extension/core/index/copies.hpp"
#include "extension/core/index/fragment.hpp"
#include "extension/pg/rows/row_bytes.hpp"

extern "C" {
#include <access/heapam.h>
#include <access/xact.h>
#include <catalog/pg_am.h>
#include <executor/executor.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

[[noreturn]] void report_damage(Relation fragment, const char* lacking) SERVER_STYLE {
  ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED),
          errmsg("fragment \"%s\" lacks %s", RelationGetRelationName(fragment), lacking),
          errhint("Change distributed tables only through the proxy."));
}

Relation row_id_index(const ResultRelInfo* target, int row_id_column) SERVER_STYLE {
  for (int i = 0; i < target->ri_NumIndices; ++i) {
    Relation index = target->ri_IndexRelationDescs[i];
    if (index->rd_index->indisunique && index->rd_index->indkey.values[0] == row_id_column + 1) {
      return index;
    }
  }
  report_damage(target->ri_RelationDesc, "the index of its row identities");
}

}  // namespace

FragmentWriter::FragmentWriter(Relation fragment) SERVER_STYLE
    : fragment_(fragment),
      description_(CreateTupleDescCopy(RelationGetDescr(fragment))),  // which slots need not pin
      executor_(CreateExecutorState()),
      target_(makeNode(ResultRelInfo)),
      old_row_(table_slot_create(fragment, &executor_->es_tupleTable)),
      new_row_(MakeSingleTupleTableSlot(description_, &TTSOpsVirtual)) {
  for (int i = 0; i < description_->natts; ++i) {
    const auto* column = TupleDescAttr(description_, i);
    if (column->attisdropped) continue;
    if (column->atttypid == INT8OID && std::strcmp(NameStr(column->attname), kRowIdColumn) == 0) {
      row_id_column_ = i;
    } else {
      columns_.push_back(i);
    }
  }
  if (row_id_column_ < 0 || fragment->rd_rel->relkind != RELKIND_RELATION) {
    report_damage(fragment, "its row identities");
  }
  InitResultRelInfo(target_, fragment, 0, nullptr, 0);
  ExecOpenIndices(target_, false);
}

void FragmentWriter::find(int64_t row_id) SERVER_STYLE {
  if (by_row_id_ == nullptr) {
    by_row_id_ = index_beginscan(fragment_, row_id_index(target_, row_id_column_),
                                 GetActiveSnapshot(), 1, 0);
  }
  ScanKeyData key;
  ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_INT8EQ, Int64GetDatum(row_id));
  index_rescan(by_row_id_, &key, 1, nullptr, 0);
  if (!index_getnext_slot(by_row_id_, ForwardScanDirection, old_row_)) {
    report_damage(fragment_, psprintf("row " INT64_FORMAT, row_id));
  }
  slot_getallattrs(old_row_);
  bytes_ -= bytes_of(old_row_);
}

void FragmentWriter::fill(int64_t row_id, const Datum* values, const bool* nulls,
                          const char* kept) SERVER_STYLE {
  ExecClearTuple(new_row_);
  std::fill_n(new_row_->tts_isnull, description_->natts, true);
  for (int i = 0; i < columns_.size(); ++i) {
    const int column = columns_[i];
    const bool stays = kept != nullptr && kept[i] != 0;
    new_row_->tts_values[column] = stays ? old_row_->tts_values[column] : values[i];
    new_row_->tts_isnull[column] = stays ? old_row_->tts_isnull[column] : nulls[i];
  }
  new_row_->tts_values[row_id_column_] = Int64GetDatum(row_id);
  new_row_->tts_isnull[row_id_column_] = false;
  ExecStoreVirtualTuple(new_row_);
  bytes_ += bytes_of(new_row_);
}

int64_t FragmentWriter::bytes_of(const TupleTableSlot* row) const SERVER_STYLE {
  if (is_copy(DatumGetInt64(row->tts_values[row_id_column_]))) return 0;
  const size_t all =
      pg::row_bytes(description_, description_->natts, row->tts_values, row->tts_isnull);
  return static_cast<int64_t>(all - sizeof(int64_t));  // the row identity is not the user's
}

void FragmentWriter::insert(int64_t row_id, int64_t key, const Datum* values,
                            const bool* nulls) SERVER_STYLE {
  fill(row_id, values, nulls, nullptr);
  TupleTableSlot* slot = MakeSingleTupleTableSlot(description_, &TTSOpsHeapTuple);
  ExecStoreHeapTuple(ExecCopySlotHeapTuple(new_row_), slot, true);
  new_rows_.push_back({key, slot});
}

void FragmentWriter::update(int64_t row_id, const Datum* values, const bool* nulls,
                            const char* kept) SERVER_STYLE {
  find(row_id);
  fill(row_id, values, nulls, kept);
  bool needs_index_entries = false;
  simple_table_tuple_update(fragment_, &old_row_->tts_tid, new_row_, GetActiveSnapshot(),
                            &needs_index_entries);
  if (needs_index_entries) {
    ExecInsertIndexTuples(target_, new_row_, executor_, false, false, nullptr, NIL);
  }
  ResetPerTupleExprContext(executor_);
}

void FragmentWriter::remove(int64_t row_id) SERVER_STYLE {
  find(row_id);
  simple_table_tuple_delete(fragment_, &old_row_->tts_tid, GetActiveSnapshot());
}

/// Neighbours in space go to the heap and to spatial indexes together. B-trees get the rows as they
/// came, since keys tend to ascend.
void FragmentWriter::store_new_rows() SERVER_STYLE {
  const int count = new_rows_.size();
  auto* as_they_came = pg::allocate<TupleTableSlot*>(count);
  auto* by_key = pg::allocate<TupleTableSlot*>(count);
  const auto slot_of = [](const NewRow& row) { return row.slot; };
  std::transform(new_rows_.begin(), new_rows_.end(), as_they_came, slot_of);
  std::sort(new_rows_.begin(), new_rows_.end(),
            [](const NewRow& a, const NewRow& b) { return a.key < b.key; });
  std::transform(new_rows_.begin(), new_rows_.end(), by_key, slot_of);
  table_multi_insert(fragment_, by_key, count, GetCurrentCommandId(true), 0, nullptr);

  for (int i = 0; i < target_->ri_NumIndices; ++i) {
    ResultRelInfo one_index = *target_;
    one_index.ri_NumIndices = 1;
    one_index.ri_IndexRelationDescs += i;
    one_index.ri_IndexRelationInfo += i;
    const bool is_btree = target_->ri_IndexRelationDescs[i]->rd_rel->relam == BTREE_AM_OID;
    TupleTableSlot** rows = is_btree ? as_they_came : by_key;
    for (int row = 0; row < count; ++row) {
      CHECK_FOR_INTERRUPTS();
      ExecInsertIndexTuples(&one_index, rows[row], executor_, false, false, nullptr, NIL);
      ResetPerTupleExprContext(executor_);
    }
  }
}

int64_t FragmentWriter::finish() SERVER_STYLE {
  if (by_row_id_ != nullptr) index_endscan(by_row_id_);
  if (!new_rows_.empty()) store_new_rows();
  ExecCloseIndices(target_);
  ExecResetTupleTable(executor_->es_tupleTable, false);
  FreeExecutorState(executor_);
  return bytes_;
}

}  // namespace geoshard::node
