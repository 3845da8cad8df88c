#pragma once

// Predicates that the join operator does not know, such as ST_ContainsProperly, but that can hold
// only between shapes that are near each other.

#include "extension/pg/postgis.hpp"
#include "proxy/planner/expression_sql.hpp"

namespace geoshard::proxy {

/// Matches the operator's own predicates, and gives for the others one that prunes alike.
bool match_near_clause(const Expr* clause, pg::SpatialClause* out) SERVER_STYLE;

/// A condition that follows from such a join clause and that the operator knows, or else null.
/// Without it a node would test every pair, since fetched rows have no index.
const char* search_condition_sql(const Expr* clause, const SqlScope& scope) SERVER_STYLE;

}  // namespace geoshard::proxy
