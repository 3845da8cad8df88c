#pragma once

#include <functional>

#include "proxy/distribute/fragment_definition.hpp"

namespace geoshard::proxy {

/// Shows every row of a table as last committed: the values of `columns`, then the row identity.
/// The caller's lock must keep writers out. A replicated table is read from `replica`.
/// The current memory context is reset after each row.
void read_stored_rows(const TableInfo& table, const StoredColumns& columns, NodeId replica,
                      const std::function<void(const Datum*, const bool*)>& visit);

/// Gives a new node its copy of a replicated table, from a node that has one.
void copy_replica(const TableInfo& table, NodeId source, NodeId target);

}  // namespace geoshard::proxy
