#pragma once

// Keeps vacuum and pruning from removing row versions that a view may still need. The horizon is
// held by the xmin of a background worker, which does nothing else.
//
// A hold begins only at a transaction that is still running, so nothing at or after the held xid
// can have been removed. Holds do not survive a restart.

#include "extension/core/transaction/view.hpp"
#include "extension/pg/bridge.hpp"

namespace geoshard::node {

void install_horizon_keeper() SERVER_STYLE;

/// Holds the horizon at the current transaction, unless it is held further back already.
void hold_horizon(Origin origin);

/// Lets the horizon advance to `xid`. Returns whether the origin still holds it.
bool advance_horizon(Origin origin, TransactionId xid) SERVER_STYLE;

/// Lowers this backend's xmin to `xid`. Fails if what that would protect may be gone.
bool try_lower_xmin(Origin origin, int64_t xid) SERVER_STYLE;

}  // namespace geoshard::node
