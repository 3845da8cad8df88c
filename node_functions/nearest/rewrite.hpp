#pragma once

// Recognises nearest-neighbour subqueries, and rewrites them before they are planned.

#include "extension/pg/distance_call.hpp"

extern "C" {
#include <nodes/parsenodes.h>
}

namespace geoshard::node::nearest {

using pg::DistanceCall;
using pg::Measure;

/// A query of the form `SELECT ... ORDER BY key <-> probe, ... LIMIT ...`.
struct NearestQuery {
  Expr* distance;
  Expr* key;    // depends on the query's own rows alone
  Expr* probe;  // depends on enclosing queries alone
};

/// Matches nothing where the spatial join operator is not active.
bool match_nearest_query(Query* query, NearestQuery* out) SERVER_STYLE;

/// An equivalent query whose FROM is one subquery, the input, that is the same for every probe.
/// The input has the uncorrelated filters and computes the key. Null if there is no such query.
Query* split_off_input(Query* query, const NearestQuery& nearest) SERVER_STYLE;

/// Whether split_off_input made this query.
bool has_split_input(const Query* query);

/// Puts each nearest-neighbour subquery in an expression into a FROM clause of its own, where the
/// planner's hooks can reach it. Returns whether the tree has any such subquery, anywhere.
bool expose_nearest_queries(Query* query) SERVER_STYLE;

}  // namespace geoshard::node::nearest
