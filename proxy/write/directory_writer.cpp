#include "proxy/write/directory_writer.hpp"

extern "C" {
#include <access/xact.h>
#include <commands/trigger.h>
#include <executor/executor.h>
#include <storage/lmgr.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

void report_duplicate(Oid shell_index, Relation key_index, TupleTableSlot* entry) SERVER_STYLE {
  Datum values[INDEX_MAX_KEYS];
  bool nulls[INDEX_MAX_KEYS];
  for (int i = 0; i < key_index->rd_index->indnkeyatts; ++i) {
    values[i] = slot_getattr(entry, key_index->rd_index->indkey.values[i], &nulls[i]);
  }
  Relation index = index_open(shell_index, AccessShareLock);
  Relation shell = table_open(index->rd_index->indrelid, AccessShareLock);
  const char* name = RelationGetRelationName(index);
  const char* key = BuildIndexValueDescription(index, values, nulls);
  ereport(ERROR, errcode(ERRCODE_UNIQUE_VIOLATION),
          errmsg("duplicate key value violates unique constraint \"%s\"", name),
          key != nullptr ? errdetail("Key %s already exists.", key) : 0,
          errtableconstraint(shell, name));
}

/// Returns only if the index that the error names stands for none of the shell's.
void restate_for_shell(const ErrorData& error, Oid directory_id,
                       TupleTableSlot* entry) SERVER_STYLE {
  if (error.sqlerrcode != ERRCODE_UNIQUE_VIOLATION || error.constraint_name == nullptr) return;
  const Oid key_index = get_relname_relid(error.constraint_name, get_rel_namespace(directory_id));
  const Oid shell_index = shell_index_of(key_index);
  if (OidIsValid(shell_index)) {
    report_duplicate(shell_index, index_open(key_index, AccessShareLock), entry);
  }
}

template <class Check>
auto checking_keys(Relation directory, TupleTableSlot* entry, Check check) SERVER_STYLE {
  return pg::entry([&] {
    try {
      return pg::call(check);
    } catch (const pg::ServerError& error) {
      pg::call(restate_for_shell, error.data(), RelationGetRelid(directory), entry);
      throw;
    }
  });
}

}  // namespace

Entry Entry::in(TupleTableSlot* directory_row)SERVER_STYLE {
  slot_getsomeattrs(directory_row, kDirectoryKey);
  const Datum* values = directory_row->tts_values;
  return {directory_row->tts_tid,
          {DatumGetInt64(values[kDirectoryKey - 1]), DatumGetInt64(values[kDirectoryRowId - 1])}};
}

EntryFinder::EntryFinder(Relation directory, Snapshot snapshot) SERVER_STYLE
    : index_(index_open(RelationGetPrimaryKeyIndex(directory), AccessShareLock)),
      scan_(index_beginscan(directory, index_, snapshot, 1, 0)),
      slot_(table_slot_create(directory, nullptr)) {
  if (!is_newer_than(directory, snapshot)) return;
  ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
          errmsg("could not serialize access due to a new key on a distributed table"),
          errhint("Retry the transaction."));
}

Entry EntryFinder::find(int64_t row_id) SERVER_STYLE {
  ScanKeyData key;
  ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_INT8EQ, Int64GetDatum(row_id));
  index_rescan(scan_, &key, 1, nullptr, 0);
  if (!index_getnext_slot(scan_, ForwardScanDirection, slot_)) {
    ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED),
            errmsg("a node has row " INT64_FORMAT ", which \"%s\" lacks", row_id,
                   get_rel_name(index_->rd_index->indrelid)),
            errhint("Change distributed tables only through the proxy."));
  }
  return Entry::in(slot_);
}

void EntryFinder::close() SERVER_STYLE {
  ExecDropSingleTupleTableSlot(slot_);
  index_endscan(scan_);
  index_close(index_, NoLock);
}

DirectoryWriter::DirectoryWriter(const TableInfo& table, EState* executor,
                                 bool is_speculative) SERVER_STYLE
    : executor_(executor),
      target_(makeNode(ResultRelInfo)) {
  InitResultRelInfo(target_, table_open(table.directory, RowExclusiveLock), 0, nullptr, 0);
  ExecOpenIndices(target_, is_speculative);
  maker_ = pg::entry([&] {
    return pg::make_owned<DirectoryRowMaker>(executor->es_query_cxt, relation(), executor);
  });
}

TupleTableSlot* DirectoryWriter::new_slot() const SERVER_STYLE {
  return table_slot_create(relation(), &executor_->es_tupleTable);
}

void DirectoryWriter::make(TupleTableSlot* row, const Position& position,
                           TupleTableSlot* entry) SERVER_STYLE {
  ExecClearTuple(entry);
  pg::entry([&] { maker_->make(row, position, entry->tts_values, entry->tts_isnull); });
  ExecStoreVirtualTuple(entry);
}

void DirectoryWriter::add_index_entries(TupleTableSlot* entry, bool* has_conflict,
                                        List* arbiters) SERVER_STYLE {
  List* deferred = checking_keys(relation(), entry, [&] {
    return ExecInsertIndexTuples(target_, entry, executor_, false, has_conflict != nullptr,
                                 has_conflict, arbiters);
  });
  if (deferred != NIL && (has_conflict == nullptr || !*has_conflict)) {
    ExecARInsertTriggers(executor_, target_, entry, deferred, nullptr);
  }
  list_free(deferred);
}

void DirectoryWriter::insert(TupleTableSlot* entry) SERVER_STYLE {
  table_tuple_insert(relation(), entry, executor_->es_output_cid, 0, nullptr);
  index(entry);
}

void DirectoryWriter::store(TupleTableSlot** entries, int count) SERVER_STYLE {
  table_multi_insert(relation(), entries, count, executor_->es_output_cid, 0, nullptr);
}

void DirectoryWriter::index(TupleTableSlot* entry) SERVER_STYLE {
  add_index_entries(entry, nullptr, NIL);
}

bool DirectoryWriter::try_insert(TupleTableSlot* entry, List* arbiters,
                                 ItemPointer conflict) SERVER_STYLE {
  while (ExecCheckIndexConstraints(target_, entry, executor_, conflict, arbiters)) {
    CHECK_FOR_INTERRUPTS();
    const TransactionId own = GetCurrentTransactionId();
    const uint32 token = SpeculativeInsertionLockAcquire(own);
    table_tuple_insert_speculative(relation(), entry, executor_->es_output_cid, 0, nullptr, token);
    bool was_overtaken = false;
    add_index_entries(entry, &was_overtaken, arbiters);
    table_tuple_complete_speculative(relation(), entry, token, !was_overtaken);
    SpeculativeInsertionLockRelease(own);
    if (!was_overtaken) return true;
  }
  return false;
}

TM_Result DirectoryWriter::update(const Entry& old, TupleTableSlot* entry, TM_FailureData* failure,
                                  LockTupleMode* mode) SERVER_STYLE {
  ItemPointerData tid = old.tid;
  bool needs_index_entries = false;
  const TM_Result result = table_tuple_update(
      relation(), &tid, entry, executor_->es_output_cid, executor_->es_snapshot,
      executor_->es_crosscheck_snapshot, true, failure, mode, &needs_index_entries);
  if (result == TM_Ok && needs_index_entries) index(entry);
  return result;
}

TM_Result DirectoryWriter::remove(const Entry& old, TM_FailureData* failure) SERVER_STYLE {
  ItemPointerData tid = old.tid;
  return table_tuple_delete(relation(), &tid, executor_->es_output_cid, executor_->es_snapshot,
                            executor_->es_crosscheck_snapshot, true, failure, false);
}

void DirectoryWriter::close() SERVER_STYLE {
  ExecCloseIndices(target_);
  table_close(relation(), NoLock);
}

}  // namespace geoshard::proxy

/// The trigger of a deferrable key of a directory.
GEOSHARD_FUNCTION(geoshard_recheck_key) {
  using namespace geoshard;
  if (!CALLED_AS_TRIGGER(fcinfo)) throw Error(sqlstate::kInternalError, "not called as a trigger");
  const auto* event = reinterpret_cast<TriggerData*>(fcinfo->context);
  return proxy::checking_keys(event->tg_relation, event->tg_trigslot,
                              [&] { return unique_key_recheck(fcinfo); });
}
