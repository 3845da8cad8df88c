#pragma once

// `outer, LATERAL (SELECT ... FROM table WHERE ... ORDER BY distance LIMIT k)`, which the nodes run
// as one nearest-neighbour join.

#include "proxy/planner/expression_sql.hpp"
#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

/// Null unless `rel` is such a subquery, and refers to nothing outside `outer_relids`.
RemoteRel* lateral_leaf(PlannerInfo* root, RelOptInfo* rel, Relids outer_relids) SERVER_STYLE;

/// The subquery as a FROM item over input `input`. `columns` comes with the subquery's outputs that
/// are needed, and leaves with the table's columns that they need.
const char* lateral_sql(const RemoteRel* leaf, int input, List** columns,
                        const SqlScope& outer) SERVER_STYLE;

/// The subquery's own plan is not used, but its table must still be locked and checked.
void keep_permission_check(PlannerInfo* root, const RemoteRel* leaf) SERVER_STYLE;

}  // namespace geoshard::proxy
