#pragma once

// Changing the global index, on the proxy and on the nodes.

#include <span>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

int64_t new_storage();

/// Adds the fragment to the proxy's index, or replaces its entry.
void record_fragment(TableId table, const Fragment& fragment, const Position& start);

/// Makes the nodes' copies of a table's entries equal to the proxy's, and its views there follow.
/// A fragment can be dropped only after this.
void copy_global_index(TableId table, std::span<const NodeId> nodes);

/// Ends a change to a table's entries: gives it a new version, and copies them to every node.
void publish_layout(TableId table, Oid shell);

/// Removes all trace of a table but its shell, which may be gone already.
void forget_table(TableId table);

}  // namespace geoshard::proxy
