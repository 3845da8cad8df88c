#pragma once

// Tables on the nodes that are not in the global index: those that a move has yet to fill, and
// those that it has replaced. Each has a row in geoshard_internal.spare_storage.

#include <optional>

#include "extension/pg/remote/connection.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Creates a table without columns under a new storage's name. Maintenance drops it unless the
/// table's GroupLock is held.
int64_t reserve_storage(TableId table, NodeId node);
/// Drops that table, so that this transaction can create the real one.
void claim_storage(NodeId node, int64_t storage);

/// Has the storage dropped once every snapshot shows this transaction.
void retire_storage(TableId table, const Fragment& fragment);

/// These drop at once.
void drop_spare_storage_of(TableId table);
void drop_spare_storage_on(NodeId node);

/// A task for maintenance.
std::optional<std::chrono::seconds> drop_unneeded_storage();

}  // namespace geoshard::proxy
