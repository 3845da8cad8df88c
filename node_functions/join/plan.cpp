#include "node_functions/join/plan.hpp"

namespace geoshard::node {
namespace {

enum PrivateItem : uint8_t { kScalars, kSources };
enum ExpressionItem : uint8_t { kClause, kDistance, kUseSpheroid, kGuards, kFilters };

/// The one list of the scalar fields, for both directions.
template <class Plan, class Visitor>
void for_each_scalar(Plan& plan, Visitor visit) {
  visit(plan.kind);
  visit(plan.predicate);
  visit(plan.on_geography);
  visit(plan.function);
  visit(plan.build_key_comes_first);
  visit(plan.shares_build);
  for (auto* input : {&plan.build, &plan.probe}) {
    visit(input->key_column);
    visit(input->reach_column);
    visit(input->key_is_cast);
  }
}

}  // namespace

void JoinPlan::store_in(CustomScan* scan) const SERVER_STYLE {
  List* scalars = NIL;
  for_each_scalar(*this,
                  [&](auto value) { scalars = lappend_int(scalars, static_cast<int>(value)); });
  scan->custom_private = lappend(lappend(NIL, scalars), sources);
  for (Node* item : {pg::as_node(clause), pg::as_node(distance), pg::as_node(use_spheroid),
                     pg::as_node(guards), pg::as_node(filters)}) {
    scan->custom_exprs = lappend(scan->custom_exprs, item);
  }
}

JoinPlan JoinPlan::stored_in(const CustomScan* scan) SERVER_STYLE {
  JoinPlan plan;
  const auto* scalars = static_cast<List*>(list_nth(scan->custom_private, kScalars));
  int next = 0;
  for_each_scalar(
      plan, [&]<class T>(T& field) { field = static_cast<T>(list_nth_int(scalars, next++)); });
  plan.sources = static_cast<List*>(list_nth(scan->custom_private, kSources));
  plan.clause = static_cast<Expr*>(list_nth(scan->custom_exprs, kClause));
  plan.distance = static_cast<Expr*>(list_nth(scan->custom_exprs, kDistance));
  plan.use_spheroid = static_cast<Expr*>(list_nth(scan->custom_exprs, kUseSpheroid));
  plan.guards = static_cast<List*>(list_nth(scan->custom_exprs, kGuards));
  plan.filters = static_cast<List*>(list_nth(scan->custom_exprs, kFilters));
  return plan;
}

}  // namespace geoshard::node
