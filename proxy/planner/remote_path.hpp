#pragma once

#include "proxy/planner/query_builder.hpp"

namespace geoshard::proxy {

/// What the nodes do with a relation's rows before they send them.
enum class Reduction : uint8_t { kNothing, kDistinct, kPartialAggregate, kWholeGroups };

/// A path by which the nodes compute `target` from `rel`. `rows` is what the reduction leaves.
/// The target must be shippable for kDistinct and kPartialAggregate.
Path* create_remote_path(PlannerInfo* root, RelOptInfo* rel, PathTarget* target,
                         Reduction reduction, double rows) SERVER_STYLE;

/// A path by which the nodes finish the grouping of `rel`.
Path* create_grouped_path(PlannerInfo* root, RelOptInfo* rel, PathTarget* target,
                          const WholeGroups& groups, double rows) SERVER_STYLE;

/// A copy of such a path whose rows the nodes sort, or null if they cannot.
Path* sorted_on_nodes(const Path* path, List* pathkeys) SERVER_STYLE;

/// Offers the relation as it is, and in the order that the query wants.
void add_remote_paths(PlannerInfo* root, RelOptInfo* rel) SERVER_STYLE;

bool is_remote_path(const Path* path);

/// How many remote plans this backend has made.
uint64_t remote_plan_count();

}  // namespace geoshard::proxy
