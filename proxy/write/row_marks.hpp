#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/pathnodes.h>
#include <nodes/plannodes.h>
}

namespace geoshard::proxy {

/// The hidden column, such as "ctid", by which the plan tells a marked relation's row; or null.
TargetEntry* mark_column(const PlannerInfo* root, const PlanRowMark* mark,
                         const char* kind) SERVER_STYLE;

/// A statement that changes or locks rows remembers which row of each other relation it joined, for
/// the recheck after a concurrent update. This rewrites the columns that would keep such a join
/// from the nodes. Call it while the planner is still collecting the query's relations.
void lighten_row_marks(PlannerInfo* root) SERVER_STYLE;

}  // namespace geoshard::proxy
