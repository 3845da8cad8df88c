#include "node_functions/transaction/commit_log.hpp"

#include <algorithm>

#include "extension/pg/full_xid.hpp"
#include "node_functions/transaction/horizon.hpp"
#include "node_functions/transaction/prepared.hpp"

extern "C" {
#include <access/heapam.h>
#include <catalog/indexing.h>
#include <catalog/namespace.h>
#include <utils/fmgroids.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {

void CommitLog::open(Origin origin, Snapshot snapshot, LOCKMODE lock) SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_node", false);
  origin_ = origin;
  lock_ = lock;
  table_ = table_open(get_relname_relid("commit_log", schema), lock);
  index_ = index_open(get_relname_relid("commit_log_idx", schema), AccessShareLock);
  scan_ = index_beginscan(table_, index_, snapshot, 2, 0);
  slot_ = table_slot_create(table_, nullptr);
}

void CommitLog::close() SERVER_STYLE {
  ExecDropSingleTupleTableSlot(slot_);
  index_endscan(scan_);
  index_close(index_, AccessShareLock);
  table_close(table_, lock_ == AccessShareLock ? lock_ : NoLock);
}

const CommitRecord* CommitLog::seek(ProxyXid first) SERVER_STYLE {
  ScanKeyData keys[2];
  ScanKeyInit(&keys[0], 1, BTEqualStrategyNumber, F_INT8EQ, Int64GetDatum(origin_));
  ScanKeyInit(&keys[1], 2, BTGreaterEqualStrategyNumber, F_INT8GE, Int64GetDatum(first));
  index_rescan(scan_, keys, 2, nullptr, 0);
  return next();
}

const CommitRecord* CommitLog::next() SERVER_STYLE {
  CHECK_FOR_INTERRUPTS();
  if (!index_getnext_slot(scan_, ForwardScanDirection, slot_)) return nullptr;
  HeapTuple tuple = ExecFetchSlotHeapTuple(slot_, false, nullptr);
  return reinterpret_cast<const CommitRecord*>(GETSTRUCT(tuple));
}

void CommitLog::remove_current() SERVER_STYLE { CatalogTupleDelete(table_, &slot_->tts_tid); }

void CommitLog::insert(const CommitRecord& record) SERVER_STYLE {
  Datum values[] = {Int64GetDatum(record.origin),
                    Int64GetDatum(record.proxy_xid),
                    Int64GetDatum(record.node_xid),
                    Int64GetDatum(record.proxy_xmax_at_begin),
                    Int64GetDatum(record.proxy_next_at_end),
                    BoolGetDatum(record.has_subtransactions)};
  bool nulls[lengthof(values)] = {};
  CatalogTupleInsert(table_, heap_form_tuple(RelationGetDescr(table_), values, nulls));
}

namespace {

/// Forgets the transactions before `limit`, and returns whether the origin has any left.
bool trim(Origin origin, ProxyXid limit) SERVER_STYLE {
  PreventCommandDuringRecovery("trim_commit_log()");
  Snapshot snapshot = RegisterSnapshot(GetLatestSnapshot());
  CommitLog log;
  log.open(origin, snapshot, RowExclusiveLock);

  const CommitRecord* record = log.seek(0);
  const bool is_marked = record != nullptr && record->stands_for_trimmed();
  if (is_marked) record = log.next();
  if (record != nullptr && record->proxy_xid < limit) {
    CommitRecord mark{.origin = origin};
    for (record = log.seek(0); record != nullptr && record->proxy_xid < limit;
         record = log.next()) {
      mark.proxy_xid = record->proxy_xid;
      log.remove_current();
    }
    log.insert(mark);
  }

  const bool has_records = record != nullptr;
  // A transaction whose record is not visible yet is at or after the snapshot's xmin.
  const int64_t next = pg::full_xid(ReadNextFullTransactionId());
  int64_t oldest = pg::full_xid(snapshot->xmin, next);
  const ProxyXid later_ones_begin = has_records ? record->proxy_next_at_end : 0;
  for (; record != nullptr && record->proxy_xid < later_ones_begin; record = log.next()) {
    oldest = std::min(oldest, record->node_xid);
  }
  log.close();
  UnregisterSnapshot(snapshot);
  return advance_horizon(origin, static_cast<TransactionId>(oldest)) || has_records;
}

}  // namespace
}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_trim_commit_log) {
  using namespace geoshard;
  const Origin origin = PG_GETARG_INT64(0);
  ProxyXid limit = PG_GETARG_INT64(1);
  // No record may later appear before the one that stands for the trimmed.
  const auto prepared = node::list_prepared(origin);
  for (const auto& transaction : prepared) limit = std::min(limit, transaction.id.xid);
  PG_RETURN_BOOL(pg::call(node::trim, origin, limit) || !prepared.empty());
}
