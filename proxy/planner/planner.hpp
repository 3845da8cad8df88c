#pragma once

// The planner's hooks, by the stage that each serves. README.md has the overview.

#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

void install_planner_hooks() SERVER_STYLE;

void describe_table(RelOptInfo* rel, const TableInfo& table) SERVER_STYLE;
void add_scan_paths(PlannerInfo* root, RelOptInfo* rel, const TableInfo& table) SERVER_STYLE;
/// The server offers no hook a join that has a condition without columns, such as one on now().
/// This makes ordinary conditions of those in the joins of `rel`.
void expose_constant_conditions(const RelOptInfo* rel) SERVER_STYLE;
/// Gives the spatial clauses in the joins of `rel` the estimates that they had in earlier queries.
void recall_join_selectivities(PlannerInfo* root, const RelOptInfo* rel) SERVER_STYLE;
void add_join_paths(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, RelOptInfo* inner,
                    JoinType type, const List* clauses) SERVER_STYLE;
void add_aggregate_paths(PlannerInfo* root, RelOptInfo* input, RelOptInfo* grouped,
                         const GroupPathExtraData* extra) SERVER_STYLE;
void add_distinct_paths(PlannerInfo* root, RelOptInfo* input, RelOptInfo* distinct) SERVER_STYLE;

}  // namespace geoshard::proxy
