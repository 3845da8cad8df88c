#include "node_functions/join/condition.hpp"

extern "C" {
#include <optimizer/clauses.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <utils/fmgroids.h>
}

namespace geoshard::node {
namespace {

bool depends_only_on(PlannerInfo* root, Expr* expression, const RelOptInfo* rel) SERVER_STYLE {
  Relids used = pull_varnos(root, pg::as_node(expression));
  return !bms_is_empty(used) && bms_is_subset(used, rel->relids);
}

bool is_same_for_all_rows(Expr* expression) SERVER_STYLE {
  return !contain_var_clause(pg::as_node(expression));
}

bool assign_reach(PlannerInfo* root, Expr* reach, SpatialCondition* condition) SERVER_STYLE {
  for (ConditionSide* side : {&condition->first, &condition->second}) {
    if (side->reach == nullptr && depends_only_on(root, reach, side->rel)) {
      side->reach = reach;
      return true;
    }
  }
  return false;
}

/// A distance may be constant, come from one input, or be the sum of a term from each.
bool split_distance(PlannerInfo* root, SpatialCondition* condition) SERVER_STYLE {
  Expr* distance = condition->clause.distance;
  if (is_same_for_all_rows(distance)) {
    condition->distance = distance;
    return true;
  }
  if (assign_reach(root, distance, condition)) return true;
  if (!IsA(distance, OpExpr) || get_opcode(castNode(OpExpr, distance)->opno) != F_FLOAT8PL) {
    return false;
  }
  return assign_reach(root, pg::as_expr(get_leftop(distance)), condition) &&
         assign_reach(root, pg::as_expr(get_rightop(distance)), condition);
}

ConditionSide side_of(RelOptInfo* rel, Expr* argument, bool on_geography) SERVER_STYLE {
  Expr* key = on_geography ? pg::strip_geography_cast(argument) : argument;
  return {rel, key, key != argument, nullptr};
}

SpatialCondition* take_apart(PlannerInfo* root, RestrictInfo* source, RelOptInfo* outer,
                             RelOptInfo* inner) SERVER_STYLE {
  pg::SpatialClause clause{};
  if (!pg::match_spatial_clause(source->clause, &clause) ||
      contain_volatile_functions(pg::as_node(source->clause)) ||
      contain_subplans(pg::as_node(source->clause))) {
    return nullptr;
  }
  if (!depends_only_on(root, clause.left, outer)) std::swap(outer, inner);
  if (!depends_only_on(root, clause.left, outer) || !depends_only_on(root, clause.right, inner) ||
      !is_same_for_all_rows(clause.use_spheroid)) {
    return nullptr;
  }
  auto* condition = pg::allocate<SpatialCondition>();
  condition->source = source;
  condition->clause = clause;
  condition->first = side_of(outer, clause.left, clause.on_geography);
  condition->second = side_of(inner, clause.right, clause.on_geography);
  return split_distance(root, condition) ? condition : nullptr;
}

/// A plain predicate leaves fewer pairs than a distance, and either is dearer to test than &&.
int preference(const SpatialCondition* condition) {
  if (condition == nullptr) return 0;
  if (condition->clause.predicate == Predicate::kBoxesMeet) return 1;
  return condition->clause.predicate == Predicate::kDWithin ? 2 : 3;
}

/// The order in which PostgreSQL tests clauses: by security level, then by cost, then as written.
List* in_evaluation_order(PlannerInfo* root, List* clauses) SERVER_STYLE {
  const auto rank = [root](RestrictInfo* clause) {
    QualCost cost;
    cost_qual_eval_node(&cost, pg::as_node(clause), root);
    const bool is_harmless = clause->leakproof && cost.per_tuple < 10 * cpu_operator_cost;
    return std::pair(is_harmless ? 0 : clause->security_level, cost.per_tuple);
  };
  List* ordered = NIL;
  for (auto* clause : pg::each<RestrictInfo>(clauses)) {
    int place = list_length(ordered);
    while (place > 0 && rank(clause) < rank(list_nth_node(RestrictInfo, ordered, place - 1)))
      --place;
    ordered = list_insert_nth(ordered, place, clause);
  }
  return ordered;
}

}  // namespace

SpatialCondition* find_spatial_condition(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer,
                                         RelOptInfo* inner, JoinType type,
                                         List* clauses) SERVER_STYLE {
  const auto applies_to_output = [&](const RestrictInfo* clause) {
    return IS_OUTER_JOIN(type) && RINFO_IS_PUSHED_DOWN(clause, join->relids);
  };
  SpatialCondition* best = nullptr;
  for (auto* clause : pg::each<RestrictInfo>(clauses)) {
    if (clause->pseudoconstant) return nullptr;  // it would need a gating node
    if (applies_to_output(clause)) continue;
    SpatialCondition* condition = take_apart(root, clause, outer, inner);
    if (preference(condition) > preference(best)) best = condition;
  }
  if (best == nullptr) return nullptr;

  List** conditions = &best->guards;
  for (auto* clause : pg::each<RestrictInfo>(in_evaluation_order(root, clauses))) {
    if (clause == best->source) {
      conditions = &best->filters;
    } else {
      List** list = applies_to_output(clause) ? &best->output_quals : conditions;
      *list = lappend(*list, clause);
    }
  }
  return best;
}

}  // namespace geoshard::node
