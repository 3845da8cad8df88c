#include "proxy/planner/remote_path.hpp"

#include <cmath>

#include "proxy/dispatch/remote_scan.hpp"
#include "proxy/planner/anchor.hpp"
#include "proxy/planner/lateral.hpp"

extern "C" {
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/paths.h>
#include <optimizer/restrictinfo.h>
#include <optimizer/tlist.h>
}

namespace geoshard::proxy {
namespace {

/// The server copies paths of this type only to reparameterize partitions, which these never are.
struct RemotePath {
  CustomPath custom;
  const RemoteRel* rel;  // the relation's may yet be replaced by a cheaper one
  Reduction reduction;
  pg::PallocVector<SortKey> sort_keys;
  WholeGroups groups;
};

uint64_t plans_made = 0;

bool is_whole_query(const PlannerInfo* root, const RelOptInfo* rel) SERVER_STYLE {
  return bms_equal(rel->relids, root->all_baserels);
}

/// Whether only the first rows of each node can reach the query's result.
bool can_limit(PlannerInfo* root, const RemotePath* path) SERVER_STYLE {
  const Query* query = root->parse;
  const bool is_grouped = query->hasAggs || query->groupClause != NIL ||
                          query->groupingSets != NIL || root->hasHavingQual;
  return query->limitCount != nullptr && query->limitOption == LIMIT_OPTION_COUNT &&
         is_whole_query(root, path->custom.path.parent) &&
         (!is_grouped || path->reduction == Reduction::kWholeGroups) && !query->hasWindowFuncs &&
         !query->hasTargetSRFs && query->distinctClause == NIL && root->rowMarks == NIL &&
         path->rel->reconcile == Reconcile::kNothing &&
         pathkeys_contained_in(root->sort_pathkeys, path->custom.path.pathkeys) &&
         is_scan_constant(pg::as_expr(query->limitCount)) &&
         (query->limitOffset == nullptr || is_scan_constant(pg::as_expr(query->limitOffset)));
}

/// `clauses` are those of a scanned table, in an order that is safe for row security.
List* local_conditions(const RemotePath* path, List* clauses) SERVER_STYLE {
  if (path->reduction == Reduction::kWholeGroups) return path->groups.local_conditions;
  if (path->rel->kind != RemoteRel::Kind::kJoin) {
    return extract_actual_clauses(list_difference_ptr(clauses, path->rel->filters), false);
  }
  List* conditions = NIL;
  for (const auto* clause : pg::each<RestrictInfo>(path->rel->local_clauses)) {
    conditions = lappend(conditions, clause->clause);
  }
  return conditions;
}

void add_outputs(QueryBuilder& builder, const RemotePath* path, List* conditions) SERVER_STYLE {
  // An expression must not be tried on a row that a condition, or another node, is yet to reject.
  const bool columns_only = conditions != NIL || (path->rel->join_type == JOIN_ANTI &&
                                                  path->rel->reconcile == Reconcile::kEveryNode);
  const PathTarget* target = path->custom.path.pathtarget;
  if (path->reduction == Reduction::kWholeGroups) {
    builder.group(path->groups);
    builder.add_parts_of(pg::as_expr(target->exprs), columns_only);
    builder.add_parts_of(pg::as_expr(conditions), true);
    return;
  }
  const bool is_grouped = path->reduction == Reduction::kPartialAggregate;
  for (int i = 0; i < list_length(target->exprs); ++i) {
    auto* expression = static_cast<Expr*>(list_nth(target->exprs, i));
    if (IsA(expression, Aggref)) {
      builder.add_partial_aggregate(castNode(Aggref, expression));
    } else if (is_grouped && get_pathtarget_sortgroupref(target, i) == 0) {
      builder.add_dependent_column(expression);
    } else {
      builder.add_parts_of(expression, columns_only, is_grouped);
    }
  }
  if (path->reduction == Reduction::kDistinct) builder.make_distinct();
  if (path->reduction != Reduction::kNothing) return;

  // The query's final projection is put onto this plan only after it is made. By now that is the
  // relation's target, so offer its parts as well: the executor asks only for those that are used.
  builder.add_parts_of(pg::as_expr(path->custom.path.parent->reltarget->exprs), columns_only);
  builder.add_parts_of(pg::as_expr(conditions), true);
}

Plan* plan_remote_path(PlannerInfo* root, RelOptInfo* rel, CustomPath* custom, List* targets,
                       List* clauses, List* children) SERVER_STYLE {
  const auto* path = reinterpret_cast<RemotePath*>(custom);
  List* conditions = local_conditions(path, clauses);
  QueryBuilder builder(root, path->rel);
  add_outputs(builder, path, conditions);
  builder.order_by(path->sort_keys);
  if (conditions == NIL && can_limit(root, path)) {
    // The planner has put costly expressions off until after the sort, which the nodes now do.
    builder.add_parts_of(pg::as_expr(get_tlist_exprs(root->processed_tlist, true)), false);
    builder.limit(pg::as_expr(root->parse->limitCount), pg::as_expr(root->parse->limitOffset));
  }
  const QueryBuilder::Result query = builder.finish();
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(path->rel))) {
    if (leaf->kind == RemoteRel::Kind::kLateral) keep_permission_check(root, leaf);
  }

  ++plans_made;
  const bool is_join = path->rel->kind == RemoteRel::Kind::kJoin;
  CustomScan* scan = makeNode(CustomScan);
  scan->scan.plan.targetlist = targets;
  scan->scan.plan.qual = conditions;
  scan->scan.scanrelid = is_join ? 0 : rel->relid;
  scan->flags = custom->flags;
  scan->custom_plans = children;
  scan->custom_exprs = pg::copy_node(query.expressions);
  scan->custom_private = encode_plan(query.plan);
  scan->custom_scan_tlist = add_to_flat_tlist(NIL, query.scan_columns);
  scan->methods = is_join ? &kRemoteJoinMethods : &kRemoteScanMethods;
  return &scan->scan.plan;
}

const CustomPathMethods kPathMethods{"GeoshardRemote", plan_remote_path};

/// An equal column may be hidden inside EXISTS, or be one that the proxy does not ship.
bool is_computable(Expr* expression, const RelOptInfo* rel) SERVER_STYLE {
  const List* columns = pull_var_clause(pg::as_node(expression), PVC_INCLUDE_PLACEHOLDERS);
  return list_member(rel->reltarget->exprs, expression) ||
         list_difference(columns, rel->reltarget->exprs) == NIL;
}

SqlScope trial_scope_of(const RemotePath* path) SERVER_STYLE {
  return path->reduction == Reduction::kWholeGroups ? group_scope(path->groups.columns)
                                                    : trial_scope(path->rel->relids);
}

Expr* shippable_member(const EquivalenceClass* equals, const RemotePath* path) SERVER_STYLE {
  const RelOptInfo* rel = path->custom.path.parent;
  const bool is_grouped = path->reduction == Reduction::kWholeGroups;
  const bool is_filtered_later =
      path->rel->local_clauses != NIL || path->groups.local_conditions != NIL;
  for (const auto* member : pg::each<EquivalenceMember>(equals->ec_members)) {
    if (member->em_is_child || member->em_is_const) continue;
    Expr* bare = member->em_expr;
    while (IsA(bare, RelabelType)) bare = castNode(RelabelType, bare)->arg;
    if ((!is_filtered_later || IsA(bare, Var) || IsA(bare, Aggref)) &&
        expression_sql(member->em_expr, trial_scope_of(path)) != nullptr &&
        (is_grouped || is_computable(member->em_expr, rel))) {
      return member->em_expr;
    }
  }
  return nullptr;
}

/// Empty unless the nodes can sort by all of them.
pg::PallocVector<SortKey> remote_sort_keys(const List* pathkeys,
                                           const RemotePath* path) SERVER_STYLE {
  pg::PallocVector<SortKey> keys;
  for (const auto* pathkey : pg::each<PathKey>(pathkeys)) {
    const EquivalenceClass* equals = pathkey->pk_eclass;
    Expr* expression = equals->ec_has_volatile ? nullptr : shippable_member(equals, path);
    if (expression == nullptr) return {};
    const Oid type = find_ec_member_matching_expr(pathkey->pk_eclass, expression, path->rel->relids)
                         ->em_datatype;
    const SortKey key{expression,
                      get_opfamily_member(pathkey->pk_opfamily, type, type,
                                          static_cast<int16>(pathkey->pk_strategy)),
                      equals->ec_collation, pathkey->pk_nulls_first};
    if (!OidIsValid(key.ordering) ||
        sort_key_sql(expression, key.ordering, key.collation, key.nulls_first,
                     trial_scope_of(path)) == nullptr) {
      return {};
    }
    keys.push_back(key);
  }
  return keys;
}

}  // namespace

Path* create_remote_path(PlannerInfo* root, RelOptInfo* rel, PathTarget* target,
                         Reduction reduction, double rows) SERVER_STYLE {
  auto* remote = pg::allocate<RemotePath>();
  NodeSetTag(remote, T_CustomPath);
  remote->rel = remote_rel_of(rel);
  remote->reduction = reduction;
  remote->custom.flags = CUSTOMPATH_SUPPORT_PROJECTION;
  remote->custom.methods = &kPathMethods;
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(remote->rel))) {
    if (leaf->kind != RemoteRel::Kind::kShipped) continue;
    remote->custom.custom_paths = lappend(remote->custom.custom_paths, leaf->path);
  }

  QualCost local{};
  cost_qual_eval(&local, remote->rel->local_clauses, root);
  Path& path = remote->custom.path;
  path.pathtype = T_CustomScan;
  path.parent = rel;
  path.pathtarget = target;
  path.param_info =
      IS_SIMPLE_REL(rel) ? get_baserel_parampathinfo(root, rel, rel->lateral_relids) : nullptr;
  path.rows = path.param_info != nullptr ? path.param_info->ppi_rows : rows;
  path.startup_cost = remote->rel->startup_cost + local.startup;
  path.total_cost = path.startup_cost + remote->rel->run_cost + local.per_tuple * rows +
                    result_cost(remote->rel) * std::min(1.0, rows / rel->rows);
  return &path;
}

Path* create_grouped_path(PlannerInfo* root, RelOptInfo* rel, PathTarget* target,
                          const WholeGroups& groups, double rows) SERVER_STYLE {
  Path* path = create_remote_path(root, rel, target, Reduction::kWholeGroups, rows);
  reinterpret_cast<RemotePath*>(path)->groups = groups;
  return path;
}

Path* sorted_on_nodes(const Path* path, List* pathkeys) SERVER_STYLE {
  const auto* plain = reinterpret_cast<const RemotePath*>(path);
  if (plain->rel->reconcile != Reconcile::kNothing) return nullptr;
  const pg::PallocVector<SortKey> keys = remote_sort_keys(pathkeys, plain);
  if (keys.empty()) return nullptr;
  auto* sorted = new (pg::allocate<RemotePath>()) RemotePath(*plain);
  sorted->sort_keys = keys;
  sorted->custom.path.pathkeys = pathkeys;
  // Enough for the plain path to survive beside it, and less than sorting on the proxy.
  sorted->custom.path.total_cost += cpu_operator_cost * path->rows * std::log2(path->rows + 1) / 2;
  return &sorted->custom.path;
}

void add_remote_paths(PlannerInfo* root, RelOptInfo* rel) SERVER_STYLE {
  Path* plain = create_remote_path(root, rel, rel->reltarget, Reduction::kNothing, rel->rows);
  // Before add_path, which may free the plain one.
  Path* sorted = is_whole_query(root, rel) ? sorted_on_nodes(plain, root->query_pathkeys) : nullptr;
  add_path(rel, plain);
  if (sorted != nullptr) add_path(rel, sorted);
}

bool is_remote_path(const Path* path) {
  return IsA(path, CustomPath) && castNode(CustomPath, path)->methods == &kPathMethods;
}

uint64_t remote_plan_count() { return plans_made; }

}  // namespace geoshard::proxy
