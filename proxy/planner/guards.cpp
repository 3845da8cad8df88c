#include "proxy/planner/guards.hpp"

#include "proxy/planner/expression_sql.hpp"

namespace geoshard::proxy {
namespace {

Expr* single_case(Expr* subject, Expr* condition, Expr* result) SERVER_STYLE {
  CaseWhen* branch = makeNode(CaseWhen);
  branch->expr = condition;
  branch->result = result;
  CaseExpr* choice = makeNode(CaseExpr);
  choice->casetype = exprType(pg::as_node(result));
  choice->casecollid = exprCollation(pg::as_node(result));
  choice->arg = subject;
  choice->args = list_make1(branch);
  choice->defresult = pg::as_expr(makeNullConst(choice->casetype, -1, choice->casecollid));
  return pg::as_expr(choice);
}

}  // namespace

List* with_guard(List* guards, Expr* condition, BoolTestType test) SERVER_STYLE {
  if (!is_scan_constant(condition)) return guards;
  BooleanTest* guard = makeNode(BooleanTest);
  guard->arg = condition;
  guard->booltesttype = test;
  return lappend(list_copy(guards), guard);
}

Expr* guarded(Expr* constant, List* guards) SERVER_STYLE {
  if (guards == NIL || IsA(constant, Const)) return constant;
  return single_case(nullptr, make_ands_explicit(guards), constant);
}

Expr* branch_test(const CaseExpr* whole, const CaseWhen* branch) SERVER_STYLE {
  if (whole->arg == nullptr) return branch->expr;
  return single_case(whole->arg, branch->expr, pg::as_expr(makeBoolConst(true, false)));
}

}  // namespace geoshard::proxy
