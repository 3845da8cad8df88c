#include "proxy/transaction/decisions.hpp"

#include "proxy/transaction/identity.hpp"

extern "C" {
#include <access/genam.h>
#include <access/heapam.h>
#include <access/xact.h>
#include <catalog/namespace.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

Oid decision_table() SERVER_STYLE {
  return get_relname_relid("commit_decision", get_namespace_oid("geoshard_internal", true));
}

Relation open_decision_table(LOCKMODE lock) SERVER_STYLE {
  if (!has_decision_table()) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("cannot drop geoshard in a transaction that changes its nodes"),
            errhint("Drop the distributed tables and remove the nodes first."));
  }
  return table_open(decision_table(), lock);
}

}  // namespace

bool has_decision_table() SERVER_STYLE { return OidIsValid(decision_table()); }

void record_decision(const GlobalId& id) {
  const std::string gid = id.encode();
  pg::call([&] {
    Relation table = open_decision_table(RowExclusiveLock);
    Datum value = CStringGetTextDatum(gid.c_str());
    bool is_null = false;
    simple_heap_insert(table, heap_form_tuple(RelationGetDescr(table), &value, &is_null));
    table_close(table, NoLock);
    // No node may commit on the word of a commit that a crash could undo.
    ForceSyncCommit();
  });
}

Decisions Decisions::read() {
  Decisions decisions;
  Relation table = pg::call(open_decision_table, AccessShareLock);
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
  decisions.view_ = view_of(snapshot);
  SysScanDesc scan = pg::call(systable_beginscan, table, InvalidOid, false, snapshot, 0, nullptr);
  while (HeapTuple row = pg::call(systable_getnext, scan)) {
    decisions.rows_.emplace(pg::CatalogRow(row, RelationGetDescr(table)).bytes("gid"), row->t_self);
  }
  pg::call([&] {
    systable_endscan(scan);
    UnregisterSnapshot(snapshot);
    table_close(table, NoLock);
  });
  return decisions;
}

Outcome Decisions::outcome_of(const GlobalId& id) const {
  if (rows_.contains(id.encode())) return Outcome::kCommit;
  if (id.incarnation != this_incarnation()) return Outcome::kRollback;
  // A snapshot does not list its own transaction as running.
  const bool is_own = id.xid == static_cast<ProxyXid>(GetTopFullTransactionIdIfAny().value);
  return view_.regards_as_finished(id.xid) && !is_own ? Outcome::kRollback : Outcome::kUndecided;
}

std::vector<GlobalId> Decisions::committed_on(NodeId node) const {
  std::vector<GlobalId> ids;
  for (const auto& [gid, row] : rows_) {
    const auto id = GlobalId::decode(gid);
    if (id && id->node == node) ids.push_back(*id);
  }
  return ids;
}

void Decisions::forget(const GlobalId& id) const {
  ItemPointerData row = rows_.at(id.encode());
  pg::call([&] {
    Relation table = open_decision_table(RowExclusiveLock);
    simple_heap_delete(table, &row);
    table_close(table, NoLock);
  });
}

}  // namespace geoshard::proxy
