#pragma once

// Recognises nearest-neighbour subqueries, and rewrites them before they are planned.

#include <cstdint>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/parsenodes.h>
}

namespace geoshard::node::nearest {

enum class Measure : uint8_t {
  kPlane,     // <-> or ST_Distance on geometry
  kSphere,    // <-> on geography
  kSpheroid,  // ST_Distance on geography
};

/// A call of one of PostGIS's distance functions, taken apart.
struct DistanceCall {
  Measure measure;
  Oid function;
  Expr* left;
  Expr* right;
  bool use_spheroid;  // the third argument, which only kSpheroid has
};

bool match_distance(const Expr* expression, DistanceCall* out) SERVER_STYLE;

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
