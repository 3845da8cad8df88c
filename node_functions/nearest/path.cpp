#include "node_functions/nearest/path.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "extension/pg/tree_walk.hpp"
#include "node_functions/nearest/plan.hpp"

extern "C" {
#include <optimizer/clauses.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/paths.h>
#include <optimizer/restrictinfo.h>
#include <optimizer/tlist.h>
#include <utils/fmgroids.h>
}

namespace geoshard::node::nearest {
namespace {

using pg::as_expr;
using pg::as_node;

// In multiples of cpu_operator_cost.
constexpr double kCostToIndexRow = 6;
constexpr double kCostToSortRow = 20;
constexpr double kCostToDescend = 20;
constexpr double kCostToMeasureRow = 10;
constexpr double kCostToLoadPage = 200;

constexpr double kIndexBytesPerRow = 100;

/// The sort expression of a split query, as the planner has simplified it.
struct Ordering {
  Expr* distance;
  DistanceCall call;
  Var* key;
  Expr* probe;
};

bool is_fixed_per_probe(Expr* expression) SERVER_STYLE {
  Node* node = as_node(expression);
  return !contain_var_clause(node) && !contain_volatile_functions(node) && !contain_subplans(node);
}

bool match_ordering(PlannerInfo* root, Ordering* out) SERVER_STYLE {
  auto* order = linitial_node(SortGroupClause, root->parse->sortClause);
  out->distance = get_sortgroupclause_tle(order, root->processed_tlist)->expr;
  if (!match_distance(out->distance, &out->call)) return false;
  const bool key_is_left = IsA(out->call.left, Var);
  Expr* key = key_is_left ? out->call.left : out->call.right;
  out->probe = key_is_left ? out->call.right : out->call.left;
  if (!IsA(key, Var) || !is_fixed_per_probe(out->probe)) return false;
  out->key = castNode(Var, key);
  return true;
}

/// Recognises a spatial predicate between the key and something fixed.
bool match_window(Expr* clause, const Ordering& ordering, NearestPlan* plan) SERVER_STYLE {
  pg::SpatialClause spatial{};
  if (!pg::match_spatial_clause(clause, &spatial) || spatial.predicate == Predicate::kEquals) {
    return false;
  }
  if (equal(pg::strip_geography_cast(spatial.right), ordering.key)) {
    std::swap(spatial.left, spatial.right);
  }
  if (!equal(pg::strip_geography_cast(spatial.left), ordering.key) ||
      !is_fixed_per_probe(spatial.right) || !is_fixed_per_probe(spatial.distance)) {
    return false;
  }
  plan->window = pg::strip_geography_cast(spatial.right);
  plan->window_distance = spatial.distance;
  plan->window_on_sphere = spatial.on_geography;
  return true;
}

/// Recognises `distance < something fixed`, however the distance is spelt.
bool match_max_distance(Expr* clause, const Ordering& ordering, NearestPlan* plan) SERVER_STYLE {
  if (!is_opclause(clause) || list_length(castNode(OpExpr, clause)->args) != 2) return false;
  Expr* lesser = as_expr(get_leftop(clause));
  Expr* greater = as_expr(get_rightop(clause));
  const Oid comparison = get_opcode(castNode(OpExpr, clause)->opno);
  if (comparison == F_FLOAT8GT || comparison == F_FLOAT8GE) {
    std::swap(lesser, greater);
  } else if (comparison != F_FLOAT8LT && comparison != F_FLOAT8LE) {
    return false;
  }
  DistanceCall call{};
  if (!match_distance(lesser, &call) || !is_fixed_per_probe(greater)) return false;
  if (equal(call.right, ordering.key)) std::swap(call.left, call.right);
  if (call.measure != ordering.call.measure || call.use_spheroid != ordering.call.use_spheroid ||
      !equal(call.left, ordering.key) || !equal(call.right, ordering.probe)) {
    return false;
  }
  plan->max_distance = greater;
  return true;
}

bool contains(Node* node, Expr* part) SERVER_STYLE {
  return node != nullptr && (equal(node, part) || pg::walk_children(node, contains, part));
}

Plan* make_plan(PlannerInfo* root, RelOptInfo* /*input*/, CustomPath* path, List* target_list,
                List* clauses, List* children) SERVER_STYLE {
  Ordering ordering{};
  match_ordering(root, &ordering);
  NearestPlan plan{.measure = ordering.call.measure,
                   .function = ordering.call.function,
                   .use_spheroid = ordering.call.use_spheroid,
                   .key_is_left = ordering.probe == ordering.call.right,
                   .probe = ordering.probe};

  CustomScan* scan = makeNode(CustomScan);
  for (auto* clause : pg::each<Expr>(extract_actual_clauses(clauses, false))) {
    if (plan.window == nullptr) match_window(clause, ordering, &plan);
    if (plan.max_distance == nullptr) match_max_distance(clause, ordering, &plan);
    List*& group =
        contains(as_node(clause), ordering.distance) ? scan->scan.plan.qual : plan.filters;
    group = lappend(group, clause);
  }

  // The planner finds the distance here wherever the query repeats it, and does not compute it.
  List* columns = pg::copy_node(static_cast<Plan*>(linitial(children))->targetlist);
  plan.key_column = tlist_member(as_expr(ordering.key), columns)->resno - 1;
  scan->custom_scan_tlist = add_to_flat_tlist(columns, lappend(NIL, ordering.distance));
  scan->scan.plan.targetlist = target_list;
  scan->flags = path->flags;
  scan->custom_plans = children;
  scan->methods = &kScanMethods;
  plan.store_in(scan);
  return &scan->scan.plan;
}

constexpr CustomPathMethods kPathMethods{.CustomName = kNodeName, .PlanCustomPath = make_plan};

/// A scan of all the input's rows, with every column that the query or its filters need.
Path* unfiltered_scan(PlannerInfo* root, RelOptInfo* input) SERVER_STYLE {
  // The planner would give the input's filters to any scan of the input itself.
  auto* unfiltered = pg::allocate<RelOptInfo>();
  *unfiltered = *input;
  unfiltered->baserestrictinfo = NIL;
  unfiltered->baserestrictcost = {};
  unfiltered->rows = input->tuples;
  unfiltered->reltarget = copy_pathtarget(input->reltarget);
  List* filters = extract_actual_clauses(input->baserestrictinfo, false);
  add_new_columns_to_pathtarget(unfiltered->reltarget, pull_var_clause(as_node(filters), 0));

  // A Gather here would keep the whole search, which is usually the greater work, out of workers.
  const RelOptInfo* planned = fetch_upper_rel(input->subroot, UPPERREL_FINAL, nullptr);
  Path* rows = get_cheapest_parallel_safe_total_inner(planned->pathlist);
  if (rows == nullptr || rows->total_cost > 3 * planned->cheapest_total_path->total_cost) {
    rows = planned->cheapest_total_path;
  }
  return &create_subqueryscan_path(root, unfiltered, rows, NIL, nullptr)->path;
}

double bytes_to_hold(const Path* rows) {
  return rows->rows * (rows->pathtarget->width + kIndexBytesPerRow);
}

double share_beyond_memory(const Path* rows) {
  return std::max(0.0, 1 - work_mem * 1024.0 / bytes_to_hold(rows));
}

}  // namespace

void set_nearest_path(PlannerInfo* root, RelOptInfo* input) SERVER_STYLE {
  Ordering ordering{};
  if (!match_ordering(root, &ordering)) return;
  Path* rows = unfiltered_scan(root, input);

  double reachable = input->tuples;
  for (auto* filter : pg::each<RestrictInfo>(input->baserestrictinfo)) {
    NearestPlan limits{};
    if (match_window(filter->clause, ordering, &limits)) {
      const Selectivity share = clause_selectivity(root, as_node(filter), 0, JOIN_INNER, nullptr);
      reachable = std::min(reachable, clamp_row_est(input->tuples * share));
    }
  }

  CustomPath* nearest = makeNode(CustomPath);
  nearest->flags = CUSTOMPATH_SUPPORT_PROJECTION;
  nearest->custom_paths = lappend(NIL, rows);
  nearest->methods = &kPathMethods;
  Path& path = nearest->path;
  path.pathtype = T_CustomScan;
  path.parent = input;
  path.pathtarget = input->reltarget;
  path.rows = input->rows;
  path.pathkeys = make_pathkeys_for_sortclauses(
      root, lappend(NIL, linitial(root->parse->sortClause)), root->processed_tlist);
  path.startup_cost =
      cpu_operator_cost * (kCostToDescend + kCostToLoadPage * share_beyond_memory(rows));
  path.total_cost = path.startup_cost + reachable * (cpu_operator_cost * kCostToMeasureRow +
                                                     input->baserestrictcost.per_tuple);

  input->pathlist = lappend(NIL, nearest);
  input->partial_pathlist = NIL;
}

const SubqueryScanPath* input_scan(const PlannerInfo* root) SERVER_STYLE {
  const RelOptInfo* input = root->simple_rel_array[1];
  if (input == nullptr || input->pathlist == NIL) return nullptr;
  auto* path = static_cast<Path*>(linitial(input->pathlist));
  if (IsA(path, ProjectionPath)) path = castNode(ProjectionPath, path)->subpath;
  if (!IsA(path, CustomPath)) return nullptr;
  return linitial_node(SubqueryScanPath, castNode(CustomPath, path)->custom_paths);
}

Cost indexing_cost(const Path* rows) {
  Cost cost = rows->total_cost + rows->rows * cpu_operator_cost * kCostToIndexRow;
  if (share_beyond_memory(rows) > 0) {
    cost += rows->rows * cpu_operator_cost * kCostToSortRow +
            3 * seq_page_cost * bytes_to_hold(rows) / BLCKSZ;
  }
  return cost;
}

}  // namespace geoshard::node::nearest
