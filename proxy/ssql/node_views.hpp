#pragma once

// On a node, a table's name is a view of the rows that the node holds.

#include <span>
#include <string>

#include "extension/pg/remote/reply.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Brings a table's views into line with its shell and with the nodes' copies of the global index,
/// or drops them if the table is no longer in the catalog.
void refresh_node_views(TableId table, std::span<const NodeId> nodes);

/// A view keeps its fragments' columns from being dropped, and cannot have its own replaced.
pg::Statement drop_node_view(TableId table);

/// Gives the nodes a schema of the proxy's, in which their role may create objects.
void claim_node_schema(Oid schema, std::span<const NodeId> nodes);

/// Drops it again, where it was created for that and is empty.
void release_node_schema(const std::string& name);

}  // namespace geoshard::proxy
