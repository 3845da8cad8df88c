#pragma once

// The view node_statistics: totals for each node, which all sessions keep in shared memory.

#include "extension/core/index/fragment.hpp"
#include "extension/pg/remote/traffic.hpp"

namespace geoshard {
struct NodeStatistics;
}

namespace geoshard::proxy {

void install_counters() noexcept;

/// For a connection to count in.
pg::Traffic& traffic_of(NodeId node);

/// Adds what a node has reported at the end of a query.
void count_query(NodeId node, const NodeStatistics& statistics);

void reset_counters(NodeId node);

}  // namespace geoshard::proxy
