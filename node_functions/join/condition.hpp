#pragma once

// Finds the spatial condition among a join's clauses.

#include "extension/pg/postgis.hpp"

extern "C" {
#include <nodes/pathnodes.h>
}

namespace geoshard::node {

/// What one input contributes to the condition.
struct ConditionSide {
  RelOptInfo* rel;
  Expr* key;
  bool key_is_cast;
  Expr* reach;  // or null
};

struct SpatialCondition {
  RestrictInfo* source;
  pg::SpatialClause clause;
  ConditionSide first;  // in the order of the function's arguments
  ConditionSide second;
  Expr* distance;  // null if there is none, or if the sides' reaches add up to it

  List* guards;        // of RestrictInfo, as in JoinPlan
  List* filters;       // likewise
  List* output_quals;  // likewise; for an outer join's result
};

/// Null if the operator cannot run this join.
SpatialCondition* find_spatial_condition(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer,
                                         RelOptInfo* inner, JoinType type,
                                         List* clauses) SERVER_STYLE;

}  // namespace geoshard::node
