#pragma once

// VACUUM, ANALYZE, CLUSTER and REINDEX. The server runs them first, on the empty shells, and so
// checks their options and reports what it skips. Both parts may commit on the way, so the follow_
// functions need the portal's memory context, and one active snapshot.

#include "proxy/analyze/row_estimate.hpp"

extern "C" {
#include <nodes/parsenodes.h>
}

namespace geoshard::proxy {

void follow_vacuum(const VacuumStmt* statement, bool is_top_level, const RowEstimates& before);
void follow_cluster(const ClusterStmt* statement, const RowEstimates& before);

/// May change the statement.
void prepare_reindex(ReindexStmt* statement, bool is_top_level) SERVER_STYLE;
void follow_reindex(const ReindexStmt* statement, const RowEstimates& before);

}  // namespace geoshard::proxy
