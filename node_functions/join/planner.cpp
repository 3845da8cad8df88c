// Offers the operator as a path, and turns the path into a plan.

#include "node_functions/join/planner.hpp"

#include <cmath>

#include "extension/pg/tree_walk.hpp"
#include "node_functions/join/cost.hpp"
#include "node_functions/join/plan.hpp"

extern "C" {
#include <commands/extension.h>
#include <jit/jit.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/paths.h>
#include <optimizer/planner.h>
#include <optimizer/restrictinfo.h>
#include <optimizer/tlist.h>
#include <utils/guc.h>
}

namespace geoshard::node {
namespace {

/// An index search is cheaper than estimated if its neighbours went before it.
constexpr double kBestCaseOfIndex = 0.75;

bool enable_spatial_join = true;
bool statement_has_spatial_join = false;
set_join_pathlist_hook_type next_join_hook = nullptr;
planner_hook_type next_planner_hook = nullptr;

struct SpatialJoinPath {
  CustomPath custom;
  const SpatialCondition* condition;
  Arrangement arrangement;
  JoinKind kind;
};

/// Gathers the input columns that the join's expressions read.
struct ScanColumns {
  const Plan* probe;
  const Plan* build;
  List* target_list;
  List* sources;
};

int column_of(Expr* expression, const Plan* input) SERVER_STYLE {
  const TargetEntry* entry = tlist_member(expression, input->targetlist);
  return entry != nullptr ? entry->resno : 0;
}

bool gather_columns(Node* node, ScanColumns* columns) SERVER_STYLE {
  if (node == nullptr) return false;
  if (IsA(node, Var) || IsA(node, PlaceHolderVar)) {
    Expr* column = pg::as_expr(node);
    if (tlist_member(column, columns->target_list) != nullptr) return false;
    int source = column_of(column, columns->probe);
    if (source == 0) source = -column_of(column, columns->build);
    // A placeholder that no input supplies is computed here, from columns that they do supply.
    if (source != 0) {
      const auto number = static_cast<AttrNumber>(list_length(columns->sources) + 1);
      columns->target_list = lappend(
          columns->target_list, makeTargetEntry(pg::copy_node(column), number, nullptr, false));
      columns->sources = lappend_int(columns->sources, source);
      return false;
    }
  }
  return pg::walk_children(node, gather_columns, columns);
}

InputPlan plan_input(const ConditionSide* side, const Plan* input) SERVER_STYLE {
  return {.key_column = column_of(side->key, input),
          .reach_column = side->reach != nullptr ? column_of(side->reach, input) : 0,
          .key_is_cast = side->key_is_cast};
}

Plan* make_plan(PlannerInfo* /*root*/, RelOptInfo* /*join*/, CustomPath* custom, List* target_list,
                List* /*clauses*/, List* inputs) SERVER_STYLE {
  const auto* path = reinterpret_cast<SpatialJoinPath*>(custom);
  const SpatialCondition* condition = path->condition;
  const Arrangement& arrangement = path->arrangement;
  ScanColumns columns{static_cast<Plan*>(linitial(inputs)), static_cast<Plan*>(lsecond(inputs))};
  const bool build_first = arrangement.build_side == &condition->first;
  const Predicate predicate = condition->clause.predicate;
  JoinPlan plan{.kind = path->kind,
                .predicate = build_first ? predicate : commuted(predicate),
                .on_geography = condition->clause.on_geography,
                .function = condition->clause.function,
                .build_key_comes_first = build_first,
                .shares_build = arrangement.shares_build,
                .build = plan_input(arrangement.build_side, columns.build),
                .probe = plan_input(arrangement.probe_side, columns.probe),
                .clause = condition->source->clause,
                .distance = condition->distance,
                .use_spheroid = condition->clause.use_spheroid,
                .guards = extract_actual_clauses(condition->guards, false),
                .filters = extract_actual_clauses(condition->filters, false)};

  auto* scan = makeNode(CustomScan);
  scan->scan.plan.targetlist = target_list;
  scan->scan.plan.qual = extract_actual_clauses(condition->output_quals, false);
  // The path's target rather than the list, which a projection above may yet replace.
  for (Node* used :
       {pg::as_node(custom->path.pathtarget->exprs), pg::as_node(scan->scan.plan.qual),
        pg::as_node(plan.clause), pg::as_node(plan.guards), pg::as_node(plan.filters)}) {
    gather_columns(used, &columns);
  }
  plan.sources = columns.sources;
  plan.store_in(scan);
  scan->custom_scan_tlist = columns.target_list;
  scan->custom_plans = inputs;
  scan->flags = custom->flags;
  scan->methods = &kSpatialJoinScanMethods;
  statement_has_spatial_join = true;
  return &scan->scan.plan;
}

const CustomPathMethods kPathMethods{.CustomName = kSpatialJoinName, .PlanCustomPath = make_plan};

/// Makes the input compute its key and its reach, where they are not plain columns.
Path* with_keys(PlannerInfo* root, const ConditionSide* side, Path* input) SERVER_STYLE {
  PathTarget* target = copy_pathtarget(input->pathtarget);
  add_new_column_to_pathtarget(target, side->key);
  if (side->reach != nullptr) add_new_column_to_pathtarget(target, side->reach);
  if (list_length(target->exprs) == list_length(input->pathtarget->exprs)) return input;
  set_pathtarget_cost_width(root, target);
  return &create_projection_path(root, side->rel, input, target)->path;
}

JoinKind kind_of(JoinType type, bool probes_outer) {
  switch (type) {
    case JOIN_LEFT:
      return probes_outer ? JoinKind::kLeft : JoinKind::kRight;
    case JOIN_FULL:
      return JoinKind::kFull;
    case JOIN_SEMI:
      return probes_outer ? JoinKind::kSemi : JoinKind::kRightSemi;
    case JOIN_ANTI:
      return probes_outer ? JoinKind::kAnti : JoinKind::kRightAnti;
    default:
      return JoinKind::kInner;
  }
}

/// The cheapest arrangements of one join. We compare them ourselves, since add_path would call
/// them equal whenever the inputs or the output dominate the cost.
struct Offers {
  PlannerInfo* root;
  RelOptInfo* join;
  const SpatialCondition* condition;
  const JoinCosts* costs;
  Path* whole = nullptr;
  Path* partial = nullptr;

  void consider(JoinKind kind, Arrangement arrangement) SERVER_STYLE {
    if (arrangement.build == nullptr || arrangement.build->param_info != nullptr ||
        arrangement.probe->param_info != nullptr) {
      return;
    }
    arrangement.build = with_keys(root, arrangement.build_side, arrangement.build);
    arrangement.probe = with_keys(root, arrangement.probe_side, arrangement.probe);

    auto* offer = pg::allocate<SpatialJoinPath>();
    *offer = {
        .custom = {.flags = CUSTOMPATH_SUPPORT_PROJECTION,
                   .custom_paths = lappend(lappend(NIL, arrangement.probe), arrangement.build),
                   .methods = &kPathMethods},
        .condition = condition,
        .arrangement = arrangement,
        .kind = kind};
    Path* path = &offer->custom.path;
    path->type = T_CustomPath;
    path->pathtype = T_CustomScan;
    path->parent = join;
    path->pathtarget = join->reltarget;
    path->parallel_aware = arrangement.is_partial;
    path->parallel_safe = join->consider_parallel && arrangement.build->parallel_safe &&
                          arrangement.probe->parallel_safe;
    path->parallel_workers = arrangement.is_partial ? arrangement.probe->parallel_workers : 0;
    if (arrangement.is_partial && !path->parallel_safe) return;
    costs->estimate(arrangement, path);
    Path*& best = arrangement.is_partial ? partial : whole;
    if (best == nullptr || path->total_cost < best->total_cost) best = path;
  }

  void consider(JoinKind kind, const ConditionSide* build,
                const ConditionSide* probe) SERVER_STYLE {
    consider(kind,
             {build, probe, build->rel->cheapest_total_path, probe->rel->cheapest_total_path});
    if (!join->consider_parallel || probe->rel->partial_pathlist == NIL) return;
    auto* probe_part = static_cast<Path*>(linitial(probe->rel->partial_pathlist));
    if (!tracks_build_matches(kind)) {
      Path* copy = get_cheapest_parallel_safe_total_inner(build->rel->pathlist);
      consider(kind, {build, probe, copy, probe_part, true, false});
    }
    if (build->rel->partial_pathlist != NIL) {
      auto* build_part = static_cast<Path*>(linitial(build->rel->partial_pathlist));
      consider(kind, {build, probe, build_part, probe_part, true, true});
    }
  }
};

/// The row identities of an UPDATE of an inheritance tree cannot be columns of a scan.
bool carries_inherited_row_identity(const RelOptInfo* join) {
  for (const auto* column : pg::each<Node>(join->reltarget->exprs)) {
    if (IsA(column, Var) && reinterpret_cast<const Var*>(column)->varno == ROWID_VAR) return true;
  }
  return false;
}

bool is_installed() SERVER_STYLE {
  return OidIsValid(get_extension_oid("geoshard_node", true)) ||
         OidIsValid(get_extension_oid("geoshard", true));
}

bool is_last_join(const PlannerInfo* root, const RelOptInfo* join) {
  return bms_is_subset(root->all_baserels,
                       IS_OTHER_REL(join) ? join->top_parent_relids : join->relids);
}

/// The share of the join's rows that a LIMIT lets the query stop after.
double share_needed(const PlannerInfo* root, const RelOptInfo* join) {
  const bool stops_early =
      root->limit_tuples > 0 && root->sort_pathkeys == NIL && is_last_join(root, join);
  return stops_early ? std::min(1.0, root->limit_tuples / join->rows) : 1;
}

/// With three tables or more, a join order that lets our operator read whole tables could beat a
/// selective one whose index loop has an inflated cost. So that loop is offered at its real cost.
void offer_index_loop(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, JoinType type,
                      JoinPathExtraData* extra, const IndexLoop& loop) SERVER_STYLE {
  if (loop.search == nullptr || bms_num_members(root->all_baserels) < 3) return;
  JoinCostWorkspace workspace;
  initial_cost_nestloop(root, &workspace, type, outer->cheapest_total_path, loop.search, extra);
  Path* path =
      &create_nestloop_path(root, join, type, &workspace, extra, outer->cheapest_total_path,
                            loop.search, extra->restrictlist, NIL, nullptr)
           ->jpath.path;
  path->total_cost = std::max(path->startup_cost, std::min(path->total_cost, loop.cost));
  add_path(join, path);
}

/// The planner assumes that a search finds one row in ten thousand, which flatters a loop over a
/// few large polygons.
void raise_index_loops(List* paths, const RelOptInfo* one, const RelOptInfo* other,
                       Cost least) SERVER_STYLE {
  for (auto* path : pg::each<Path>(paths)) {
    if (!IsA(path, NestPath) || path->param_info != nullptr) continue;
    const Path* search = reinterpret_cast<const JoinPath*>(path)->innerjoinpath;
    if ((search->parent == one || search->parent == other) && searches_spatial_index(search)) {
      path->total_cost = std::max(path->total_cost, least / (path->parallel_workers + 1));
    }
  }
  list_sort(paths, [](const ListCell* a, const ListCell* b) {
    return compare_path_costs(static_cast<Path*>(lfirst(a)), static_cast<Path*>(lfirst(b)),
                              TOTAL_COST);
  });
}

void offer_paths(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, RelOptInfo* inner,
                 JoinType type, JoinPathExtraData* extra) SERVER_STYLE {
  if (next_join_hook != nullptr) next_join_hook(root, join, outer, inner, type, extra);
  // Both sides are tried here, so a right join has been dealt with as a left one.
  const bool is_plain = type == JOIN_INNER || type == JOIN_LEFT || type == JOIN_FULL ||
                        type == JOIN_SEMI || type == JOIN_ANTI;
  if (!enable_spatial_join || !is_plain || !bms_is_empty(join->lateral_relids)) return;
  const SpatialCondition* condition =
      find_spatial_condition(root, join, outer, inner, type, extra->restrictlist);
  if (condition == nullptr || carries_inherited_row_identity(join) || !is_installed()) return;

  const JoinCosts costs(root, join, type, condition);
  if (enable_hashjoin && costs.has_selective_equality()) return;

  Offers offers{root, join, condition, &costs};
  const ConditionSide* first = &condition->first;
  const ConditionSide* second = &condition->second;
  offers.consider(kind_of(type, first->rel == outer), second, first);
  offers.consider(kind_of(type, second->rel == outer), first, second);
  if (offers.whole == nullptr) return;

  if (enable_nestloop && type != JOIN_FULL) {
    const IndexLoop loop = costs.index_loop(outer, inner);
    const Cost rival =
        std::min(loop.cost, type == JOIN_INNER ? costs.index_loop(inner, outer).cost : HUGE_VAL);
    const double share = share_needed(root, join);
    const Cost startup = offers.whole->startup_cost;
    if (kBestCaseOfIndex * rival * share < startup + (offers.whole->total_cost - startup) * share) {
      return offer_index_loop(root, join, outer, type, extra, loop);
    }
    if (std::isfinite(rival)) {
      raise_index_loops(join->pathlist, outer, inner, rival);
      raise_index_loops(join->partial_pathlist, outer, inner, rival);
    }
  }
  join->rows = costs.rows();
  add_path(join, offers.whole);
  if (offers.partial != nullptr) add_partial_path(join, offers.partial);
}

/// The costs that would start the JIT compiler come from PostGIS's estimates, and compiling takes
/// longer than most of our joins.
PlannedStmt* plan_without_jit(Query* query, const char* text, int options,
                              ParamListInfo parameters) SERVER_STYLE {
  const bool enclosing_statement_has = std::exchange(statement_has_spatial_join, false);
  PlannedStmt* statement = (next_planner_hook != nullptr ? next_planner_hook : standard_planner)(
      query, text, options, parameters);
  if (statement_has_spatial_join && jit_above_cost != 0) statement->jitFlags = PGJIT_NONE;
  statement_has_spatial_join = enclosing_statement_has;
  return statement;
}

}  // namespace

bool spatial_join_is_active() SERVER_STYLE { return enable_spatial_join && is_installed(); }

void install_spatial_join() SERVER_STYLE {
  DefineCustomBoolVariable("geoshard.enable_spatial_join",
                           "Enables the planner's use of geoshard's spatial join operator.",
                           nullptr, &enable_spatial_join, true, PGC_USERSET, GUC_EXPLAIN, nullptr,
                           nullptr, nullptr);
  RegisterCustomScanMethods(&kSpatialJoinScanMethods);
  next_join_hook = std::exchange(set_join_pathlist_hook, offer_paths);
  next_planner_hook = std::exchange(planner_hook, plan_without_jit);
}

}  // namespace geoshard::node
