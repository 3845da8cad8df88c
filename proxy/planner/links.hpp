#pragma once

// Finds the spatial clauses that let the global index rule fragments and rows out.

#include "extension/pg/postgis.hpp"
#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

struct Link {
  pg::SpatialClause clause;
  const RemoteRel* from;
  const Var* from_column;
  const RemoteRel* to;
};

/// Each direction of each join clause in which dropping the rows of `to` that lie far from all rows
/// of `from` cannot change the result.
pg::PallocVector<Link> find_links(const RemoteRel* rel) SERVER_STYLE;

/// Whether the link is between colocated cloned tables, and holds only for rows that share a cell.
bool stays_within_cells(const Link& link) SERVER_STYLE;

/// Whether this is the column by which the table is distributed, perhaps cast to geography.
bool is_indexed_geometry(Expr* expression, const RemoteRel* table) SERVER_STYLE;

/// If the clause compares that column with something constant for the scan, this gives the latter.
Expr* window_shape(const pg::SpatialClause& clause, const RemoteRel* table) SERVER_STYLE;

/// The same for a sort key that is the distance between the two.
bool match_distance_key(Expr* key, const RemoteRel* table, pg::SpatialClause* out) SERVER_STYLE;

}  // namespace geoshard::proxy
