#pragma once

// How this proxy names its transactions and snapshots to the nodes.

#include "extension/core/transaction/view.hpp"
#include "extension/pg/catalog_scan.hpp"

namespace geoshard::proxy {

void install_identity() SERVER_STYLE;

Origin this_origin();
uint32_t this_incarnation();

/// Assigns the transaction an xid if it has none.
GlobalId current_global_id(NodeId node);

View view_of(Snapshot snapshot);
/// What has ended by now. Unlike GetLatestSnapshot, it overwrites nobody's snapshot.
View latest_view();

}  // namespace geoshard::proxy
