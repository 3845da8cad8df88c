#pragma once

// Writers share a fragment's lock, from before their first change to it until their transaction
// ends. Whoever changes its storage, node or range, or shrinks its cover, must exclude them until
// the new layout has committed. Writers then find that layout, whatever their snapshot.

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <storage/lmgr.h>
}

namespace geoshard::proxy {

/// pg_locks shows these as objects, with the shell as classid and the fragment as objid.
inline void lock_fragment_for_write(Oid shell, FragmentId fragment) SERVER_STYLE {
  LockDatabaseObject(shell, static_cast<Oid>(fragment), 0, RowExclusiveLock);
}

inline void lock_out_writers(Oid shell, FragmentId fragment) SERVER_STYLE {
  LockDatabaseObject(shell, static_cast<Oid>(fragment), 0, ExclusiveLock);
}

}  // namespace geoshard::proxy
