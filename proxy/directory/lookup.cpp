#include "proxy/directory/lookup.hpp"

#include <algorithm>

#include "extension/pg/row_identity.hpp"
#include "proxy/catalog/access.hpp"
#include "proxy/directory/directory.hpp"

extern "C" {
#include <access/genam.h>
#include <access/table.h>
#include <catalog/index.h>
#include <storage/lmgr.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr Oid kInt8Equality = 410;  // the server's headers give it no name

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

GEOSHARD_FUNCTION(geoshard_fragment_of) {
  const Oid shell = PG_GETARG_OID(0);
  require_right_to_summarize(managed_table(shell));
  pg::call(LockRelationOid, shell, AccessShareLock);
  const TableInfo table = managed_table(shell);  // as it is after the wait
  const Oid index = pg::call([&] {
    Relation directory = table_open(table.directory, AccessShareLock);
    const Oid by_identity = RelationGetPrimaryKeyIndex(directory);
    table_close(directory, NoLock);
    return by_identity;
  });
  const Datum row_id =
      Int64GetDatum(pg::row_of_tid(reinterpret_cast<ItemPointer>(PG_GETARG_POINTER(1))));
  Snapshot snapshot = GetActiveSnapshot();
  const std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  const std::vector<size_t> found =
      fragments_holding(index, kInt8Equality, std::span(&row_id, 1), snapshot, *layout);
  if (found.size() != 1) PG_RETURN_NULL();
  PG_RETURN_INT32(layout->fragments[found.front()].id);
}

}  // namespace geoshard::proxy
