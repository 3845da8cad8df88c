#pragma once

// The table geoshard_node.commit_log, which ties the proxy's transactions to this node's.

#include "extension/core/transaction/view.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/genam.h>
#include <executor/tuptable.h>
}

namespace geoshard::node {

/// A row, as it is stored. Each transaction inserts its own, which so commits with it.
struct CommitRecord {
  Origin origin;
  ProxyXid proxy_xid;
  /// Zero in the one record that stands for all that were trimmed, of which it was the last.
  int64_t node_xid;
  /// A view with a lower xmax was taken before this transaction began here.
  ProxyXid proxy_xmax_at_begin;
  /// Whatever began here before this transaction has a lower proxy xid than this.
  ProxyXid proxy_next_at_end;
  bool has_subtransactions;

  [[nodiscard]] bool stands_for_trimmed() const { return node_xid == 0; }
};

/// Reads an origin's records by ascending proxy xid. After an error the resource owner closes it.
class CommitLog {
 public:
  void open(Origin origin, Snapshot snapshot, LOCKMODE lock) SERVER_STYLE;
  void close() SERVER_STYLE;

  /// These return null at the end. A record is valid until the next call.
  const CommitRecord* seek(ProxyXid first) SERVER_STYLE;
  const CommitRecord* next() SERVER_STYLE;

  void remove_current() SERVER_STYLE;
  void insert(const CommitRecord& record) SERVER_STYLE;

 private:
  Origin origin_;
  LOCKMODE lock_;
  Relation table_;
  Relation index_;
  IndexScanDesc scan_;
  TupleTableSlot* slot_;
};

}  // namespace geoshard::node
