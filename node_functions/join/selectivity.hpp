#pragma once

#include "node_functions/join/condition.hpp"

namespace geoshard::node {

/// The planner's figure for the share of all pairs that pass a clause, whatever the type of join.
Selectivity pair_selectivity(PlannerInfo* root, const SpatialCondition* condition,
                             RestrictInfo* clause) SERVER_STYLE;

/// The share of all pairs whose boxes meet.
///
/// PostGIS's figure counts every two rows in one cell of a coarse histogram, which for small shapes
/// is up to a thousand times too many, and without statistics it is a constant. So we take it as a
/// ceiling, and reason from the sizes of the tables and from how much ground the smaller one
/// covers.
Selectivity candidate_selectivity(PlannerInfo* root,
                                  const SpatialCondition* condition) SERVER_STYLE;

/// The rows of the table that a side's key comes from, before any filter.
double unfiltered_rows(PlannerInfo* root, const ConditionSide& side) SERVER_STYLE;

}  // namespace geoshard::node
