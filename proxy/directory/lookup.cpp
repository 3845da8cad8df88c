#include "proxy/directory/lookup.hpp"

#include <algorithm>

#include "proxy/directory/directory.hpp"

extern "C" {
#include <access/genam.h>
#include <access/table.h>
#include <catalog/index.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

bool answers(Relation index, AttrNumber column, Oid equality, Oid collation) SERVER_STYLE {
  const auto* form = index->rd_index;
  return form->indisunique && form->indnkeyatts == 1 && form->indkey.values[0] == column &&
         RelationGetIndexPredicate(index) == NIL &&
         get_op_opfamily_strategy(equality, index->rd_opfamily[0]) == BTEqualStrategyNumber &&
         (!OidIsValid(index->rd_indcollation[0]) || index->rd_indcollation[0] == collation);
}

}  // namespace

Oid find_key_index(const TableInfo& table, AttrNumber column, Oid equality,
                   Oid collation) SERVER_STYLE {
  if (column <= 0) return InvalidOid;
  Relation shell = table_open(table.shell, AccessShareLock);
  List* indexes = RelationGetIndexList(shell);
  table_close(shell, NoLock);
  Oid found = InvalidOid;
  for (int i = 0; i < list_length(indexes) && !OidIsValid(found); ++i) {
    Relation index = index_open(list_nth_oid(indexes, i), AccessShareLock);
    if (answers(index, column, equality, collation)) {
      found = directory_index(table, RelationGetRelid(index));
    }
    index_close(index, NoLock);
  }
  return found;
}

std::vector<size_t> fragments_holding(Oid key_index, Oid equality, std::span<const Datum> values,
                                      Snapshot snapshot, const Layout& layout) {
  std::vector<bool> holds(layout.fragments.size());
  pg::call([&] {
    Relation directory = table_open(IndexGetRelation(key_index, false), AccessShareLock);
    if (is_newer_than(directory, snapshot)) std::fill(holds.begin(), holds.end(), true);
    Relation index = index_open(key_index, AccessShareLock);
    Oid left = InvalidOid;
    Oid right = InvalidOid;
    op_input_types(equality, &left, &right);
    ScanKeyData key;
    ScanKeyEntryInitialize(&key, 0, 1, BTEqualStrategyNumber, right, index->rd_indcollation[0],
                           get_opcode(equality), 0);
    TupleTableSlot* row = table_slot_create(directory, nullptr);
    IndexScanDesc scan = index_beginscan(directory, index, snapshot, 1, 0);
    for (const Datum value : values) {
      CHECK_FOR_INTERRUPTS();
      key.sk_argument = value;
      index_rescan(scan, &key, 1, nullptr, 0);
      while (index_getnext_slot(scan, ForwardScanDirection, row)) {
        slot_getsomeattrs(row, kDirectoryKey);
        holds[layout.home({DatumGetInt64(row->tts_values[kDirectoryKey - 1]),
                           DatumGetInt64(row->tts_values[kDirectoryRowId - 1])})] = true;
      }
    }
    index_endscan(scan);
    ExecDropSingleTupleTableSlot(row);
    index_close(index, NoLock);
    table_close(directory, NoLock);
  });
  std::vector<size_t> fragments;
  for (size_t i = 0; i < holds.size(); ++i) {
    if (holds[i]) fragments.push_back(i);
  }
  return fragments;
}

}  // namespace geoshard::proxy
