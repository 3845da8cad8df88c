#pragma once

// The scan of a split query's input, which returns its rows nearest first.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/pathnodes.h>
}

namespace geoshard::node::nearest {

/// Makes GeoshardNearest the only way to read `input`. Its cost is that of one probe.
void set_nearest_path(PlannerInfo* root, RelOptInfo* input) SERVER_STYLE;

/// How a planned split query reads its input. Null if the planner has simplified that query so far
/// that it does not use GeoshardNearest.
const SubqueryScanPath* input_scan(const PlannerInfo* root) SERVER_STYLE;

/// What it costs, once, to read and index these rows.
Cost indexing_cost(const Path* rows);

}  // namespace geoshard::node::nearest
