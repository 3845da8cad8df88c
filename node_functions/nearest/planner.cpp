// Chooses between a nearest-neighbour subquery as PostgreSQL has planned it, and GeoshardNearest,
// which pays once for an index of its own and much less for each outer row.

#include "node_functions/nearest/planner.hpp"

#include <algorithm>

#include "node_functions/nearest/path.hpp"
#include "node_functions/nearest/plan.hpp"

extern "C" {
#include <catalog/pg_proc.h>
#include <optimizer/clauses.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/paths.h>
#include <optimizer/planner.h>
#include <optimizer/tlist.h>
}

namespace geoshard::node::nearest {
namespace {

using pg::as_node;

planner_hook_type previous_planner = nullptr;
set_rel_pathlist_hook_type previous_set_rel_pathlist = nullptr;

/// A subquery that lost for want of outer rows. Those of a query further out are estimated only
/// after it has been planned, so it is looked at again at the end.
struct Appeal {
  int location;  // of the distance in the query's text, which names the subquery between passes
  PlannerInfo* parent;
  Expr* probe;
  double rows_needed;
  double rows_found;
};

/// The statement that is being planned, if it has a nearest-neighbour subquery.
struct Statement {
  Query* query;
  bool is_second_pass;
  List* appeals;
};

Statement* statement = nullptr;

Statement* statement_of(const PlannerInfo* root) {
  while (root->parent_root != nullptr) root = root->parent_root;
  return statement != nullptr && statement->query == root->parse ? statement : nullptr;
}

double rows_of(const PlannerInfo* root, Relids relations) SERVER_STYLE {
  double most = 1;
  for (int i = -1; (i = bms_next_member(relations, i)) >= 0;) {
    const RelOptInfo* rel = i < root->simple_rel_array_size ? root->simple_rel_array[i] : nullptr;
    if (rel != nullptr) most = std::max(most, rel->rows * rows_of(root, rel->lateral_relids));
  }
  return most;
}

/// A LIMIT can stop the outer rows early only if nothing needs them all first.
double limited(const PlannerInfo* root, double rows) {
  return root->limit_tuples > 0 && root->parse->sortClause == NIL
             ? std::min(rows, root->limit_tuples)
             : rows;
}

double probes_from_further_out(const Appeal& appeal) SERVER_STYLE {
  double most = 1;
  int levels_up = 2;
  for (PlannerInfo* root = appeal.parent->parent_root; root != nullptr; root = root->parent_root) {
    Relids sources = pull_varnos_of_level(root, as_node(appeal.probe), levels_up++);
    most = std::max(most, limited(root, rows_of(root, sources)));
  }
  return most;
}

double expected_probes(PlannerInfo* root, RelOptInfo* rel,
                       const NearestQuery& nearest) SERVER_STYLE {
  double probes = limited(root, rows_of(root, rel->lateral_relids));
  if (const Statement* current = statement_of(root); current && current->is_second_pass) {
    for (auto* appeal : pg::each<Appeal>(current->appeals)) {
      if (appeal->location != exprLocation(as_node(nearest.distance))) continue;
      probes = std::max(probes, appeal->rows_found);
    }
  }
  return probes;
}

/// The planner has replaced the outputs that nobody reads by NULLs, in its own copy.
Query* without_unused_outputs(const Query* query, const Query* planned) SERVER_STYLE {
  Query* trimmed = pg::copy_node(query);
  for (auto* output : pg::each<TargetEntry>(trimmed->targetList)) {
    Expr* value = list_nth_node(TargetEntry, planned->targetList, output->resno - 1)->expr;
    if (output->ressortgroupref == 0 && IsA(value, Const) && castNode(Const, value)->constisnull) {
      output->expr = pg::copy_node(value);
    }
  }
  return trimmed;
}

/// PostgreSQL keeps a LIMIT out of parallel workers, as each might choose differently among ties.
/// That does no harm where only one of them ever sees a given outer row.
bool may_run_in_workers(PlannerInfo* root, RelOptInfo* rel, Query* query) SERVER_STYLE {
  return root->glob->parallelModeOK && root->parent_root == nullptr &&
         rel->reloptkind == RELOPT_BASEREL && !bms_is_empty(rel->lateral_relids) &&
         bms_equal(bms_union(rel->relids, rel->lateral_relids), root->all_baserels) &&
         !query->hasSubLinks && rel->subroot->init_plans == NIL &&
         input_scan(rel->subroot)->subpath->parallel_safe &&
         max_parallel_hazard(query) == PROPARALLEL_SAFE &&
         is_parallel_safe(root, as_node(rel->baserestrictinfo)) &&
         is_parallel_safe(root, as_node(rel->reltarget->exprs));
}

void consider_nearest(PlannerInfo* root, RelOptInfo* rel, Query* query) SERVER_STYLE {
  NearestQuery nearest{};
  if (!match_nearest_query(query, &nearest)) return;
  Query* split = split_off_input(without_unused_outputs(query, rel->subroot->parse), nearest);
  if (split == nullptr) return;

  PlannerInfo* subroot = subquery_planner(root->glob, split, root, false, 0);
  List* parameters = std::exchange(root->plan_params, NIL);
  const SubqueryScanPath* input = input_scan(subroot);
  if (input == nullptr) return;
  const Cost once = indexing_cost(&input->path);

  Path* best = fetch_upper_rel(subroot, UPPERREL_FINAL, nullptr)->cheapest_total_path;
  Path* path = &create_subqueryscan_path(root, rel, best, NIL, rel->lateral_relids)->path;
  // The planner has charged for the distance of each row returned, which the search already has.
  QualCost distance{};
  cost_qual_eval_node(&distance, as_node(nearest.distance), nullptr);
  const Cost per_probe =
      std::max(path->total_cost - best->rows * distance.per_tuple, path->total_cost / 20);
  const Cost rival = static_cast<Path*>(linitial(rel->pathlist))->total_cost;
  const Cost saving = rival - per_probe;
  // To read the whole input for each outer row is ruinous if the estimates are too low.
  const bool is_rival_a_full_scan = rival > input->subpath->total_cost * 0.9;
  if (is_rival_a_full_scan ? per_probe > 3 * rival : saving <= 0) return;

  const double probes = expected_probes(root, rel, nearest);
  if (!is_rival_a_full_scan && probes * saving <= once) {
    if (Statement* current = statement_of(root); current && !current->is_second_pass) {
      auto* appeal = pg::allocate<Appeal>();
      *appeal = {exprLocation(as_node(nearest.distance)), root, nearest.probe, once / saving, 0};
      current->appeals = lappend(current->appeals, appeal);
    }
    return;
  }

  // A nested loop pays for its inner side anew for each outer row, so each bears its share.
  path->startup_cost = std::min(path->startup_cost, per_probe) + once / probes;
  path->total_cost = per_probe + once / probes;
  rel->subroot = subroot;
  rel->subplan_params = parameters;
  path->pathkeys = convert_subquery_pathkeys(root, rel, best->pathkeys,
                                             make_tlist_from_pathtarget(best->pathtarget));
  path->parallel_safe = rel->consider_parallel = may_run_in_workers(root, rel, query);
  rel->pathlist = lappend(NIL, path);
}

void on_base_relation(PlannerInfo* root, RelOptInfo* rel, Index index,
                      RangeTblEntry* entry) SERVER_STYLE {
  if (previous_set_rel_pathlist != nullptr) previous_set_rel_pathlist(root, rel, index, entry);
  if (entry->rtekind != RTE_SUBQUERY || rel->subroot == nullptr || IS_DUMMY_REL(rel)) return;
  if (has_split_input(root->parse)) {
    set_nearest_path(root, rel);
  } else if (rel->pathlist != NIL && IsA(linitial(rel->pathlist), SubqueryScanPath)) {
    consider_nearest(root, rel, entry->subquery);
  }
}

bool any_appeal_succeeds(List* appeals) SERVER_STYLE {
  bool any = false;
  for (auto* appeal : pg::each<Appeal>(appeals)) {
    appeal->rows_found = probes_from_further_out(*appeal);
    any |= appeal->rows_found > appeal->rows_needed;
  }
  return any;
}

PlannedStmt* plan_statement(Query* query, const char* text, int options,
                            ParamListInfo parameters) SERVER_STYLE {
  const planner_hook_type plan = previous_planner != nullptr ? previous_planner : standard_planner;
  if (!expose_nearest_queries(query)) return plan(query, text, options, parameters);

  Statement current{.query = pg::copy_node(query)};
  Statement* const enclosing = std::exchange(statement, &current);
  PlannedStmt* volatile planned = nullptr;
  PG_TRY();
  {
    planned = plan(current.query, text, options, parameters);
    if (any_appeal_succeeds(current.appeals)) {
      current.query = query;
      current.is_second_pass = true;
      planned = plan(query, text, options, parameters);
    }
  }
  PG_FINALLY();
  { statement = enclosing; }
  PG_END_TRY();
  return planned;
}

}  // namespace

void install() SERVER_STYLE {
  RegisterCustomScanMethods(&kScanMethods);
  previous_planner = std::exchange(planner_hook, plan_statement);
  previous_set_rel_pathlist = std::exchange(set_rel_pathlist_hook, on_base_relation);
}

}  // namespace geoshard::node::nearest
