// Grouping and DISTINCT: the nodes do as much as they can, and the server's own plan nodes finish.

#include <algorithm>

#include "extension/pg/rows/stored_type.hpp"
#include "extension/pg/tree_walk.hpp"
#include "proxy/planner/planner.hpp"
#include "proxy/planner/remote_path.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/pg_constraint.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/planner.h>
#include <optimizer/prep.h>
#include <optimizer/tlist.h>
#include <utils/selfuncs.h>
#include <utils/typcache.h>
}

namespace geoshard::proxy {
namespace {

/// Enough where the proxy groups again: a node may tell apart values that it takes for equal.
bool can_group_by(Expr* expression, const RemoteRel* rel) SERVER_STYLE {
  if (is_scan_constant(expression)) return true;
  const Oid type = pg::stored_type(exprType(pg::as_node(expression)));
  return output_sql(expression, trial_scope(rel->relids)) != nullptr &&
         OidIsValid(lookup_type_cache(type, TYPECACHE_EQ_OPR)->eq_opr);
}

bool can_group_by_all(const List* expressions, const RemoteRel* rel) SERVER_STYLE {
  for (auto* expression : pg::each<Expr>(expressions)) {
    if (!can_group_by(expression, rel)) return false;
  }
  return true;
}

/// The columns that only depend on the keys need no equality.
bool can_group_by_keys(const PathTarget* keys, const RemoteRel* rel) SERVER_STYLE {
  for (int i = 0; i < list_length(keys->exprs); ++i) {
    auto* expression = static_cast<Expr*>(list_nth(keys->exprs, i));
    const bool is_key = get_pathtarget_sortgroupref(keys, i) != 0;
    if (is_key ? !can_group_by(expression, rel)
               : output_sql(expression, trial_scope(rel->relids)) == nullptr) {
      return false;
    }
  }
  return true;
}

/// What a grouped query needs of its input.
struct Grouping {
  PathTarget* keys;  // and the columns that depend on them
  List* aggregates;
  double groups;
};

bool collect_parts(Node* node, Grouping* grouping) SERVER_STYLE {
  if (node == nullptr || IsA(node, GroupingFunc) || list_member(grouping->keys->exprs, node)) {
    return false;
  }
  if (IsA(node, Aggref)) {
    grouping->aggregates = list_append_unique(grouping->aggregates, node);
  } else if (IsA(node, Var) || IsA(node, PlaceHolderVar)) {
    add_column_to_pathtarget(grouping->keys, pg::as_expr(node), 0);
  } else {
    pg::walk_children(node, collect_parts, grouping);
  }
  return false;
}

Grouping analyze_grouping(PlannerInfo* root, const RelOptInfo* input, const RelOptInfo* grouped,
                          const GroupPathExtraData* extra) SERVER_STYLE {
  const Query* query = root->parse;
  const PathTarget* target = grouped->reltarget;
  Grouping grouping{.keys = create_empty_pathtarget()};
  List* computed = list_make1(extra->havingQual);
  for (int i = 0; i < list_length(target->exprs); ++i) {
    const Index reference = get_pathtarget_sortgroupref(target, i);
    auto* expression = static_cast<Expr*>(list_nth(target->exprs, i));
    if (reference != 0 && get_sortgroupref_clause_noerr(reference, query->groupClause) != nullptr) {
      add_column_to_pathtarget(grouping.keys, expression, reference);
    } else {
      computed = lappend(computed, expression);
    }
  }
  grouping.groups =
      grouping.keys->exprs == NIL
          ? 1
          : estimate_num_groups(root, grouping.keys->exprs, input->rows, nullptr, nullptr);
  collect_parts(pg::as_node(computed), &grouping);
  return grouping;
}

/// If the nodes are to compute the input, they should reduce it too, whatever the estimates say.
void discard_unreduced_paths(const RelOptInfo* input, RelOptInfo* output) {
  const Path* best = input->cheapest_total_path;
  if (IsA(best, ProjectionPath)) best = reinterpret_cast<const ProjectionPath*>(best)->subpath;
  if (is_remote_path(best)) output->pathlist = NIL;
}

/// `sorted` is the input in the order of the groups, if the nodes can give that.
void add_final_paths(PlannerInfo* root, RelOptInfo* grouped, Path* input, Path* sorted,
                     AggSplit split, double groups, const GroupPathExtraData* extra) SERVER_STYLE {
  AggClauseCosts costs{};
  get_agg_clause_costs(root, split, &costs);
  List* keys = root->parse->groupClause;
  const auto add = [&](Path* source, AggStrategy strategy) {
    add_path(grouped, &create_agg_path(root, grouped, source, grouped->reltarget, strategy, split,
                                       keys, castNode(List, extra->havingQual), &costs, groups)
                           ->path);
  };
  if (keys == NIL) {
    add(input, AGG_PLAIN);
    return;
  }
  if ((extra->flags & GROUPING_CAN_USE_HASH) != 0) add(input, AGG_HASHED);
  if ((extra->flags & GROUPING_CAN_USE_SORT) == 0) return;
  if (sorted == nullptr && root->group_pathkeys != NIL) {
    sorted = &create_sort_path(root, grouped, input, root->group_pathkeys, -1)->path;
  }
  add(sorted != nullptr ? sorted : input, AGG_SORTED);
}

/// Null if an aggregate cannot be split.
PathTarget* partial_target(const Grouping& grouping, const RemoteRel* rel) SERVER_STYLE {
  PathTarget* target = copy_pathtarget(grouping.keys);
  for (const auto* aggregate : pg::each<Aggref>(grouping.aggregates)) {
    Aggref* partial = pg::copy_node(aggregate);
    mark_partial_aggref(partial, AGGSPLIT_INITIAL_SERIAL);
    if (partial_aggregate_sql(partial, trial_scope(rel->relids)) == nullptr) return nullptr;
    add_column_to_pathtarget(target, pg::as_expr(partial), 0);
  }
  return target;
}

/// As min and max do, which the server knows by their sort operator.
bool ignores_duplicates(const Aggref* aggregate) SERVER_STYLE {
  return aggregate->aggdistinct != NIL || OidIsValid(definition_of(aggregate).aggsortop);
}

/// The keys and the aggregates' arguments, which the nodes can at least compute.
PathTarget* argument_target(const Grouping& grouping, bool* may_be_distinct) SERVER_STYLE {
  PathTarget* target = copy_pathtarget(grouping.keys);
  *may_be_distinct = true;
  for (auto* aggregate : pg::each<Aggref>(grouping.aggregates)) {
    *may_be_distinct = *may_be_distinct && ignores_duplicates(aggregate);
    List* arguments = get_tlist_exprs(aggregate->args, true);
    // An argument may fail for the rows that FILTER rejects, or have an effect each time.
    const bool is_guarded = aggregate->aggfilter != nullptr || aggregate->aggdirectargs != NIL ||
                            contain_volatile_functions(pg::as_node(arguments));
    if (is_guarded) {
      *may_be_distinct = false;
      arguments = pull_var_clause(pg::as_node(aggregate),
                                  PVC_RECURSE_AGGREGATES | PVC_INCLUDE_PLACEHOLDERS);
    }
    for (auto* argument : pg::each<Expr>(arguments)) {
      if (!is_scan_constant(argument)) add_new_column_to_pathtarget(target, argument);
    }
  }
  return target;
}

double rows_from_all_nodes(double groups, const RelOptInfo* input) {
  const RemoteRel* anchor = remote_rel_of(input)->anchor;
  return std::min(input->rows, groups * (anchor != nullptr ? anchor->table.node_count : 1));
}

bool has_grouping_call(Node* node, void* context) SERVER_STYLE {
  return node != nullptr &&
         (IsA(node, GroupingFunc) || pg::walk_children(node, has_grouping_call, context));
}

/// Each row of the anchor is joined on one node, so groups that have its primary key lie on one.
bool are_groups_whole(const RemoteRel* rel, List* keys) SERVER_STYLE {
  if (rel->anchor == nullptr || rel->reconcile != Reconcile::kNothing) return false;
  // A key that another transaction has deleted and this one has inserted is visible twice.
  if (IsolationUsesXactSnapshot() && was_written(rel->anchor->table.id)) return false;
  for (auto* key : pg::each<Expr>(keys)) {
    // No later step merges values that only a node tells apart.
    const Oid collation = exprCollation(pg::as_node(key));
    if (!is_shippable(key, rel->relids) ||
        (OidIsValid(collation) && !get_collation_isdeterministic(collation))) {
      return false;
    }
  }
  List* constraints = NIL;
  return check_functional_grouping(rel->anchor->table.shell, rel->anchor->range_entry, 0, keys,
                                   &constraints);
}

/// Returns whether the nodes can finish the groups, with all their aggregates.
bool add_whole_group_paths(PlannerInfo* root, RelOptInfo* input, RelOptInfo* grouped,
                           const Grouping& grouping, List* having) SERVER_STYLE {
  const RemoteRel* remote = remote_rel_of(input);
  List* keys = NIL;
  List* dependents = NIL;
  for (int i = 0; i < list_length(grouping.keys->exprs); ++i) {
    auto* column = static_cast<Expr*>(list_nth(grouping.keys->exprs, i));
    List*& list = get_pathtarget_sortgroupref(grouping.keys, i) != 0 ? keys : dependents;
    if (!is_scan_constant(column)) list = lappend(list, column);
  }
  if (!are_groups_whole(remote, keys) || !can_group_by_keys(grouping.keys, remote) ||
      has_grouping_call(pg::as_node(list_make2(grouped->reltarget->exprs, having)), nullptr)) {
    return false;
  }
  for (auto* aggregate : pg::each<Aggref>(grouping.aggregates)) {
    if (whole_aggregate_sql(aggregate, trial_scope(remote->relids)) == nullptr) return false;
  }

  WholeGroups groups{
      .columns = list_concat(list_concat_copy(keys, dependents), grouping.aggregates),
      .key_count = list_length(keys)};
  const bool ships_having =
      expression_sql(make_ands_explicit(having), group_scope(groups.columns)) != nullptr;
  (ships_having ? groups.conditions : groups.local_conditions) = having;

  discard_unreduced_paths(input, grouped);
  Path* plain = create_grouped_path(root, input, grouped->reltarget, groups, grouping.groups);
  for (Path* path : {plain, sorted_on_nodes(plain, root->sort_pathkeys)}) {
    // The path itself must stay the input's, from which its plan learns what tables it reads.
    if (path != nullptr) {
      add_path(grouped, &create_projection_path(root, grouped, path, grouped->reltarget)->path);
    }
  }
  return true;
}

}  // namespace

void add_aggregate_paths(PlannerInfo* root, RelOptInfo* input, RelOptInfo* grouped,
                         const GroupPathExtraData* extra) SERVER_STYLE {
  const RemoteRel* remote = remote_rel_of(input);
  const Query* query = root->parse;
  if (remote->local_clauses != NIL || query->groupingSets != NIL ||
      (query->groupClause == NIL && !query->hasAggs)) {
    return;
  }
  const Grouping grouping = analyze_grouping(root, input, grouped, extra);
  if (grouping.keys->exprs == NIL && grouping.aggregates == NIL) return;
  if (expression_returns_set(pg::as_node(grouping.keys->exprs))) return;
  if (add_whole_group_paths(root, input, grouped, grouping, castNode(List, extra->havingQual)))
    return;

  // After EXISTS or a join of copies every row must be reconciled: there would be a group for each.
  const bool rows_can_merge = remote->reconcile == Reconcile::kNothing ||
                              remote->join_type == JOIN_LEFT || remote->join_type == JOIN_FULL;
  PathTarget* target = nullptr;
  if (rows_can_merge && (extra->flags & GROUPING_CAN_PARTIAL_AGG) != 0 &&
      can_group_by_keys(grouping.keys, remote)) {
    target = partial_target(grouping, remote);
  }
  const bool is_split = target != nullptr;
  Reduction reduction = Reduction::kPartialAggregate;
  double rows = rows_from_all_nodes(grouping.groups, input);
  if (!is_split) {
    bool may_be_distinct = false;
    target = argument_target(grouping, &may_be_distinct);
    const bool is_distinct = may_be_distinct && remote->reconcile == Reconcile::kNothing &&
                             can_group_by_all(target->exprs, remote);
    reduction = is_distinct ? Reduction::kDistinct : Reduction::kNothing;
    rows = input->rows;
  }
  Path* path =
      create_remote_path(root, input, set_pathtarget_cost_width(root, target), reduction, rows);
  discard_unreduced_paths(input, grouped);
  Path* sorted =
      reduction == Reduction::kNothing ? sorted_on_nodes(path, root->group_pathkeys) : nullptr;
  add_final_paths(root, grouped, path, sorted, is_split ? AGGSPLIT_FINAL_DESERIAL : AGGSPLIT_SIMPLE,
                  grouping.groups, extra);
}

void add_distinct_paths(PlannerInfo* root, RelOptInfo* input, RelOptInfo* distinct) SERVER_STYLE {
  const RemoteRel* remote = remote_rel_of(input);
  const Query* query = root->parse;
  PathTarget* target = input->cheapest_total_path->pathtarget;
  if (query->hasDistinctOn || query->hasTargetSRFs || remote->local_clauses != NIL ||
      remote->reconcile != Reconcile::kNothing || !can_group_by_all(target->exprs, remote)) {
    return;
  }
  const double groups = estimate_num_groups(root, target->exprs, input->rows, nullptr, nullptr);
  Path* path = create_remote_path(root, input, target, Reduction::kDistinct,
                                  rows_from_all_nodes(groups, input));
  discard_unreduced_paths(input, distinct);
  if (grouping_is_hashable(query->distinctClause)) {
    add_path(distinct, &create_agg_path(root, distinct, path, target, AGG_HASHED, AGGSPLIT_SIMPLE,
                                        query->distinctClause, NIL, nullptr, groups)
                            ->path);
  }
  if (grouping_is_sortable(query->distinctClause)) {
    if (root->distinct_pathkeys != NIL) {
      path = &create_sort_path(root, distinct, path, root->distinct_pathkeys, -1)->path;
    }
    add_path(distinct, &create_upper_unique_path(root, distinct, path,
                                                 list_length(root->distinct_pathkeys), groups)
                            ->path);
  }
}

}  // namespace geoshard::proxy
