#pragma once

// Writers share a fragment's lock, from before their first change to it until their transaction
// ends. Whoever changes its storage, node or range, or shrinks its cover, must exclude them until
// the new layout has committed. Writers then find that layout, whatever their snapshot.

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <storage/lmgr.h>
}

namespace geoshard::proxy {

/// Colocated fragments share one, so that a mover never holds one and waits for another. pg_locks
/// shows it as an object of class 0, with the colocation as objid and the fragment as objsubid.
inline LOCKTAG fragment_lock(const TableInfo& table, FragmentId fragment) {
  LOCKTAG tag;
  SET_LOCKTAG_OBJECT(tag, MyDatabaseId, InvalidOid, table.colocation, fragment);
  return tag;
}

inline void lock_fragment_for_write(const TableInfo& table, FragmentId fragment) SERVER_STYLE {
  const LOCKTAG tag = fragment_lock(table, fragment);
  LockAcquire(&tag, RowExclusiveLock, false, false);
}

}  // namespace geoshard::proxy
