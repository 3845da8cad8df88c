#pragma once

// The leaves of a remote query: which rows and columns each supplies, and under what names.

#include "extension/pg/postgis.hpp"
#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

/// Of a Var or a PlaceHolderVar.
const char* column_name(const Expr* column) SERVER_STYLE;
const char* identity_name(int input) SERVER_STYLE;

/// Adds a Var to a list unless its column is there.
void add_column(List** columns, Var* var) SERVER_STYLE;

/// `identity` is the name for the row's identity, or null if that is not needed.
PlanInput table_input(PlannerInfo* root, const RemoteRel* leaf, const List* columns,
                      const char* identity, List** expressions) SERVER_STYLE;

/// All of the child's columns are sent, and then the row's number as its identity.
PlanInput shipped_input(PlannerInfo* root, const RemoteRel* leaf, int child,
                        const char* identity) SERVER_STYLE;
int shipped_column_number(const RemoteRel* leaf, const Var* column) SERVER_STYLE;

bool has_row_security(PlannerInfo* root, const RemoteRel* table) SERVER_STYLE;

Proximity proximity_of(const pg::SpatialClause& clause, List** expressions) SERVER_STYLE;

}  // namespace geoshard::proxy
