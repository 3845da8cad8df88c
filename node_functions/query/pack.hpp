#pragma once

// `SELECT geoshard_node.pack(q.*, view) FROM (query) q` runs the query under the proxy's view and
// returns its rows in batches. It is plain SQL, so it can be prepared, explained and run in
// parallel.

#include "extension/core/join/node_statistics.hpp"
#include "extension/pg/bridge.hpp"

namespace geoshard::node {

void install_pack_hooks() SERVER_STYLE;

/// Of the packed query that is being planned or run.
NodeStatistics& query_statistics();

}  // namespace geoshard::node
