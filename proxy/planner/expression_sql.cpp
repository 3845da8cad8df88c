#include "proxy/planner/expression_sql.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "extension/pg/tree_walk.hpp"
#include "proxy/planner/guards.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/transam.h>
#include <catalog/pg_aggregate.h>
#include <catalog/pg_collation.h>
#include <catalog/pg_operator.h>
#include <catalog/pg_proc.h>
#include <nodes/pathnodes.h>
#include <optimizer/optimizer.h>
#include <optimizer/tlist.h>
#include <utils/float.h>
#include <utils/fmgroids.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

bool is_portable(Oid type) SERVER_STYLE { return pg::is_portable_type(getBaseType(type)); }

bool is_portable_function(Oid function) SERVER_STYLE {
  return is_on_every_node(ProcedureRelationId, function) &&
         func_volatile(function) == PROVOLATILE_IMMUTABLE;
}

/// The text of these depends on the session, or drops a part of the value.
bool has_faithful_text(Oid type) SERVER_STYLE {
  const Oid base = getBaseType(type);
  const Oid element = type_is_array(base) ? get_element_type(base) : base;
  const pg::Postgis* postgis = pg::find_postgis();
  return element != MONEYOID && element != XMLOID && element != postgis->box3d &&
         (element != postgis->box2d || element == base);
}

/// Nodes keep an enum as its label, which serves for equality and nothing else.
bool is_enum_equality(Oid function) { return function == F_ENUM_EQ || function == F_ENUM_NE; }

bool is_byte_order(Oid collation) {
  return collation == C_COLLATION_OID || collation == POSIX_COLLATION_OID;
}

/// Columns on the nodes have the default collation. This gives what must follow an argument of the
/// function for it to see `collation`, or null if nothing will do.
const char* collation_suffix(Oid collation, Oid function) SERVER_STYLE {
  if (!OidIsValid(collation) || collation == DEFAULT_COLLATION_OID) return "";
  const bool compares_bytes = function == F_TEXTEQ || function == F_TEXTNE;
  if (compares_bytes && get_collation_isdeterministic(collation)) return "";
  return is_byte_order(collation) ? " COLLATE \"C\"" : nullptr;
}

/// A node's search path has only pg_catalog and PostGIS's schema. Nothing there can be a better
/// match for a call than an exact one, so only polymorphic functions need their schema.
bool is_polymorphic(Oid function) SERVER_STYLE {
  Oid* types = nullptr;
  int count = 0;
  get_func_signature(function, &types, &count);
  for (int i = 0; i < count; ++i) {
    if (get_typtype(types[i]) == TYPTYPE_PSEUDO) return true;
  }
  return false;
}

const char* function_name(Oid function) SERVER_STYLE {
  return quote_qualified_identifier(
      is_polymorphic(function) ? get_namespace_name(get_func_namespace(function)) : nullptr,
      get_func_name(function));
}

const char* operator_name(Oid oper) SERVER_STYLE {
  const Oid function = get_opcode(oper);
  if (!is_polymorphic(function)) return get_opname(oper);
  return psprintf("OPERATOR(%s.%s)",
                  quote_identifier(get_namespace_name(get_func_namespace(function))),
                  get_opname(oper));
}

bool is_portable_operator(Oid oper) SERVER_STYLE {
  return is_on_every_node(OperatorRelationId, oper) && is_portable_function(get_opcode(oper));
}

bool compares_instant(const OpExpr* call) SERVER_STYLE {
  if (call->opno >= FirstGenbkiObjectId || call->opresulttype != BOOLOID) return false;
  Oid left = InvalidOid;
  Oid right = InvalidOid;
  op_input_types(call->opno, &left, &right);
  return left != right && (left == TIMESTAMPTZOID || right == TIMESTAMPTZOID);
}

/// printf that gives null if any argument is.
template <class... Strings>
const char* compose(const char* format, Strings... parts) SERVER_STYLE {
  return ((parts != nullptr) && ...) ? psprintf(format, parts...) : nullptr;
}

/// An explicit collation would spread to the expressions above.
const char* with_default_collation(const char* sql, const void* expression) SERVER_STYLE {
  const auto* node = static_cast<const Node*>(expression);
  const bool is_explicit =
      is_byte_order(exprInputCollation(node)) && OidIsValid(exprCollation(node));
  return is_explicit ? compose("(%s COLLATE \"default\")", sql) : sql;
}

class Writer {
 public:
  explicit Writer(const SqlScope& scope) : scope_(scope) {}

  const char* value(void* node) SERVER_STYLE {
    return is_portable(exprType(static_cast<Node*>(node))) ? write(node) : nullptr;
  }

  /// A value in the form in which the nodes store its type.
  const char* stored(void* node) SERVER_STYLE {
    Node* bare = static_cast<Node*>(node);
    while (IsA(bare, RelabelType) && !is_portable(exprType(bare)) &&
           getBaseType(exprType(bare)) ==
               getBaseType(exprType(pg::as_node(castNode(RelabelType, bare)->arg)))) {
      bare = pg::as_node(castNode(RelabelType, bare)->arg);
    }
    return IsA(bare, Var) || IsA(bare, PlaceHolderVar) ? write(bare) : value(bare);
  }

  const char* list(const List* nodes, const char* separator, const char* suffix = "") SERVER_STYLE {
    if (suffix == nullptr) return nullptr;
    StringInfo sql = makeStringInfo();
    for (auto* node : pg::each<Node>(nodes)) {
      const char* item = collated(node, suffix);
      if (item == nullptr) return nullptr;
      appendStringInfo(sql, "%s%s", sql->len > 0 ? separator : "", item);
    }
    return sql->data;
  }

  const char* collated(void* node, const char* suffix) SERVER_STYLE {
    const bool applies = *suffix != '\0' && type_is_collatable(exprType(static_cast<Node*>(node)));
    return applies ? compose("(%s%s)", value(node), suffix) : value(node);
  }

 private:
  const char* write(void* untyped) SERVER_STYLE {
    check_stack_depth();
    auto* node = static_cast<Expr*>(untyped);
    if (is_scan_constant(node))
      return constant(node, pg::stored_type_name(exprType(pg::as_node(node))));
    for (int i = 0; i < list_length(scope_.group_columns); ++i) {
      if (equal(list_nth(scope_.group_columns, i), node)) return group_column_name(i);
    }
    return with_default_collation(by_kind(node), node);
  }

  const char* by_kind(Expr* node) SERVER_STYLE {
    switch (nodeTag(node)) {
      case T_Var:
      case T_PlaceHolderVar:
        return scope_.name_of(node, scope_);
      case T_FuncExpr:
        return function_call(castNode(FuncExpr, node));
      case T_OpExpr:
        return operator_call(castNode(OpExpr, node));
      case T_DistinctExpr:
        return by_equality("(%s)", " IS DISTINCT FROM ", reinterpret_cast<OpExpr*>(node));
      case T_NullIfExpr:
        return by_equality("NULLIF(%s)", ", ", reinterpret_cast<OpExpr*>(node));
      case T_ScalarArrayOpExpr:
        return array_comparison(castNode(ScalarArrayOpExpr, node));
      case T_BoolExpr:
        return logic(castNode(BoolExpr, node));
      case T_NullTest:
        return null_test(castNode(NullTest, node));
      case T_BooleanTest:
        return boolean_test(castNode(BooleanTest, node));
      case T_RelabelType:
        return cast(value(castNode(RelabelType, node)->arg), node);
      case T_CoerceViaIO:
        return cast_through_text(castNode(CoerceViaIO, node));
      case T_CaseExpr:
        return case_expression(castNode(CaseExpr, node));
      case T_CaseTestExpr:
        return case_subject_;
      case T_CoalesceExpr:
        return compose("COALESCE(%s)", list(castNode(CoalesceExpr, node)->args, ", "));
      case T_MinMaxExpr:
        return extreme(castNode(MinMaxExpr, node));
      case T_ArrayExpr:
        return cast(compose("ARRAY[%s]", list(castNode(ArrayExpr, node)->elements, ", ")), node);
      case T_SubscriptingRef:
        return subscript(castNode(SubscriptingRef, node));
      default:
        return nullptr;
    }
  }

  const char* constant(Expr* node, const char* type) const SERVER_STYLE {
    if (!has_faithful_text(exprType(pg::as_node(node)))) return nullptr;
    return psprintf("$%d::%s", expression_number(guarded(node, guards_), scope_.expressions), type);
  }

  static const char* cast(const char* sql, const Expr* node) SERVER_STYLE {
    return compose("(%s)::%s", sql, pg::stored_type_name(exprType(pg::as_node(node))));
  }

  const char* function_call(const FuncExpr* call) SERVER_STYLE {
    if (call->funcretset || !is_portable_function(call->funcid)) return nullptr;
    const char* suffix = collation_suffix(call->inputcollid, call->funcid);
    if (!call->funcvariadic) {
      return compose("%s(%s)", function_name(call->funcid), list(call->args, ", ", suffix));
    }
    const List* fixed = list_truncate(list_copy(call->args), list_length(call->args) - 1);
    return compose("%s(%s%sVARIADIC %s)", function_name(call->funcid), list(fixed, ", ", suffix),
                   fixed != NIL ? ", " : "", list(list_make1(llast(call->args)), "", suffix));
  }

  const char* enum_label(void* node, const char* type) SERVER_STYLE {
    auto* expression = static_cast<Expr*>(node);
    return is_scan_constant(expression) ? constant(expression, type) : stored(node);
  }

  /// The time zone bears only on the date in `instant >= current_date`, so the proxy converts that.
  const char* instant(void* node) SERVER_STYLE {
    auto* expression = static_cast<Expr*>(node);
    const Oid type = exprType(pg::as_node(expression));
    if (type == TIMESTAMPTZOID) return value(expression);
    if ((type != DATEOID && type != TIMESTAMPOID) || !is_scan_constant(expression)) return nullptr;
    return value(makeFuncExpr(type == DATEOID ? F_TIMESTAMPTZ_DATE : F_TIMESTAMPTZ_TIMESTAMP,
                              TIMESTAMPTZOID, list_make1(expression), InvalidOid, InvalidOid,
                              COERCE_EXPLICIT_CAST));
  }

  const char* operator_call(const OpExpr* call) SERVER_STYLE {
    if (compares_instant(call)) {
      return compose("(%s %s %s)", instant(linitial(call->args)), get_opname(call->opno),
                     instant(lsecond(call->args)));
    }
    const Oid function = get_opcode(call->opno);
    if (call->opretset || !is_portable_operator(call->opno)) return nullptr;
    if (is_enum_equality(function)) {
      return compose("(%s %s %s)", enum_label(linitial(call->args), "text"), get_opname(call->opno),
                     enum_label(lsecond(call->args), "text"));
    }
    const char* name = psprintf(" %s ", operator_name(call->opno));
    return compose("(%s%s)", list_length(call->args) == 1 ? name : "",
                   list(call->args, name, collation_suffix(call->inputcollid, function)));
  }

  const char* by_equality(const char* format, const char* separator,
                          const OpExpr* call) SERVER_STYLE {
    if (!is_portable_operator(call->opno)) return nullptr;
    const char* suffix = collation_suffix(call->inputcollid, get_opcode(call->opno));
    return compose(format, list(call->args, separator, suffix));
  }

  const char* array_comparison(const ScalarArrayOpExpr* call) SERVER_STYLE {
    const Oid function = get_opcode(call->opno);
    const char* suffix = collation_suffix(call->inputcollid, function);
    if (suffix == nullptr || !is_portable_operator(call->opno)) return nullptr;
    const char* quantifier = call->useOr ? "ANY" : "ALL";
    if (is_enum_equality(function) && is_scan_constant(static_cast<Expr*>(lsecond(call->args)))) {
      return compose("(%s %s %s (%s))", enum_label(linitial(call->args), "text"),
                     get_opname(call->opno), quantifier, enum_label(lsecond(call->args), "text[]"));
    }
    return compose("(%s %s %s (%s))", collated(linitial(call->args), suffix),
                   operator_name(call->opno), quantifier, collated(lsecond(call->args), suffix));
  }

  const char* logic(const BoolExpr* node) SERVER_STYLE {
    if (node->boolop == NOT_EXPR) return compose("(NOT %s)", value(linitial(node->args)));
    const bool is_and = node->boolop == AND_EXPR;
    List* const outer_guards = guards_;
    StringInfo sql = makeStringInfo();
    bool is_complete = true;
    for (auto* part : pg::each<Expr>(node->args)) {
      const char* text = value(part);
      is_complete = is_complete && text != nullptr;
      if (!is_complete) break;
      appendStringInfo(sql, "%s%s", sql->len == 0 ? "(" : is_and ? " AND " : " OR ", text);
      guards_ = with_guard(guards_, part, is_and ? IS_NOT_FALSE : IS_NOT_TRUE);
    }
    guards_ = outer_guards;
    return is_complete ? psprintf("%s)", sql->data) : nullptr;
  }

  const char* null_test(const NullTest* test) SERVER_STYLE {
    if (test->argisrow) return nullptr;
    return compose("(%s IS %sNULL)", stored(test->arg),
                   test->nulltesttype == IS_NULL ? "" : "NOT ");
  }

  const char* boolean_test(const BooleanTest* test) SERVER_STYLE {
    constexpr const char* kTests[] = {"TRUE",      "NOT TRUE", "FALSE",
                                      "NOT FALSE", "UNKNOWN",  "NOT UNKNOWN"};
    return compose("(%s IS %s)", value(test->arg), kTests[test->booltesttype]);
  }

  const char* cast_through_text(const CoerceViaIO* node) SERVER_STYLE {
    const Oid source = getBaseType(exprType(pg::as_node(node->arg)));
    Oid output = InvalidOid;
    Oid input = InvalidOid;
    Oid unused_parameter = InvalidOid;
    bool unused_flag = false;
    getTypeOutputInfo(source, &output, &unused_flag);
    getTypeInputInfo(getBaseType(node->resulttype), &input, &unused_parameter);
    // These are declared immutable although settings change their text.
    const bool follows_settings = source == BYTEAOID || extra_float_digits <= 0;
    if (follows_settings || !is_portable_function(output) || !is_portable_function(input)) {
      return nullptr;
    }
    return cast(value(node->arg), pg::as_expr(node));
  }

  const char* case_expression(const CaseExpr* node) SERVER_STYLE {
    const char* subject = node->arg != nullptr ? value(node->arg) : "";
    const char* sql = subject != nullptr ? "CASE" : nullptr;
    List* const outer_guards = guards_;
    for (const auto* branch : pg::each<CaseWhen>(node->args)) {
      const char* outer_subject = case_subject_;
      if (node->arg != nullptr) case_subject_ = subject;
      const char* condition = value(branch->expr);
      case_subject_ = outer_subject;
      Expr* test = branch_test(node, branch);
      List* const earlier_guards = guards_;
      guards_ = with_guard(guards_, test, IS_TRUE);
      sql = compose("%s WHEN %s THEN %s", sql, condition, value(branch->result));
      guards_ = with_guard(earlier_guards, test, IS_NOT_TRUE);
    }
    sql = compose("(%s ELSE %s END)", sql, value(node->defresult));
    guards_ = outer_guards;
    return sql;
  }

  const char* extreme(const MinMaxExpr* node) SERVER_STYLE {
    return compose("%s(%s)", node->op == IS_GREATEST ? "GREATEST" : "LEAST",
                   list(node->args, ", ", collation_suffix(node->inputcollid, InvalidOid)));
  }

  const char* subscript(const SubscriptingRef* node) SERVER_STYLE {
    if (node->reflowerindexpr != NIL || node->refassgnexpr != nullptr) return nullptr;
    return compose("(%s)[%s]", value(node->refexpr), list(node->refupperindexpr, "]["));
  }

  const SqlScope& scope_;
  const char* case_subject_ = nullptr;
  List* guards_ = NIL;
};

/// `subject` is what a CaseTestExpr stands for, if that is a part of the expression.
bool varies(Node* node, Expr* subject) SERVER_STYLE {
  if (node == nullptr) return false;
  const auto varies_with = [&](Expr* own) {
    return varies(pg::as_node(own), subject) || pg::walk_children(node, varies, own);
  };
  switch (nodeTag(node)) {
    case T_CaseExpr:
      return varies_with(castNode(CaseExpr, node)->arg);
    case T_ArrayCoerceExpr:
      return varies_with(castNode(ArrayCoerceExpr, node)->arg);
    case T_CaseTestExpr:
      return subject == nullptr;
    case T_Var:
    case T_PlaceHolderVar:
    case T_Aggref:
    case T_GroupingFunc:
    case T_WindowFunc:
    case T_SubLink:
    case T_SubPlan:
    case T_AlternativeSubPlan:
    case T_CurrentOfExpr:
      return true;
    case T_Param:
      return castNode(Param, node)->paramkind == PARAM_MULTIEXPR;
    default:
      return pg::walk_children(node, varies, subject);
  }
}

const char* trial_name(Expr* column, const SqlScope& scope) SERVER_STYLE {
  if (IsA(column, PlaceHolderVar))
    return output_sql(castNode(PlaceHolderVar, column)->phexpr, scope);
  const Var* var = castNode(Var, column);
  const bool is_reachable = var->varlevelsup == 0 && var->varattno != InvalidAttrNumber &&
                            bms_is_member(var->varno, static_cast<Bitmapset*>(scope.state));
  return is_reachable ? "" : nullptr;
}

/// ST_Union's state only gathers its inputs, so each node hands over a state of one: their union.
const char* union_of_union_sql(const char* twin, const char* call, const List* arguments,
                               Writer& writer) SERVER_STYLE {
  const char* grid_size = "";
  if (list_length(arguments) > 1) {
    if (!is_scan_constant(static_cast<Expr*>(lsecond(arguments)))) return nullptr;
    grid_size = compose(", %s", writer.value(lsecond(arguments)));
  }
  return compose("(SELECT %s(part%s) FROM (SELECT %s) u(part))", twin, grid_size, call);
}

bool is_portable_aggregate(const Aggref* aggregate) SERVER_STYLE {
  return is_on_every_node(ProcedureRelationId, aggregate->aggfnoid) &&
         is_portable(aggregate->aggtype) && !aggregate->aggvariadic;
}

const char* arguments_sql(const Aggref* aggregate, Writer& writer) SERVER_STYLE {
  if (aggregate->aggstar) return "*";
  const List* arguments = get_tlist_exprs(aggregate->args, false);
  if (aggregate->aggfnoid == F_COUNT_ANY && aggregate->aggdistinct == NIL) {
    return writer.stored(linitial(arguments));
  }
  return writer.list(arguments, ", ", collation_suffix(aggregate->inputcollid, InvalidOid));
}

const char* filter_sql(const Aggref* aggregate, Writer& writer) SERVER_STYLE {
  if (aggregate->aggfilter == nullptr) return "";
  return compose(" FILTER (WHERE %s)", writer.value(aggregate->aggfilter));
}

}  // namespace

FormData_pg_aggregate definition_of(const Aggref* aggregate) SERVER_STYLE {
  HeapTuple row = SearchSysCache1(AGGFNOID, ObjectIdGetDatum(aggregate->aggfnoid));
  const FormData_pg_aggregate definition = *reinterpret_cast<Form_pg_aggregate>(GETSTRUCT(row));
  ReleaseSysCache(row);
  return definition;
}

const char* group_column_name(int number) SERVER_STYLE { return psprintf("g%d", number + 1); }

bool is_on_every_node(Oid catalog, Oid object) SERVER_STYLE {
  return object < FirstGenbkiObjectId || pg::belongs_to_postgis(catalog, object);
}

bool is_scan_constant(const Expr* expression) SERVER_STYLE {
  Node* node = pg::as_node(expression);
  return IsA(node, Const) || (!varies(node, nullptr) && !expression_returns_set(node) &&
                              !contain_volatile_functions(node));
}

int expression_number(Expr* expression, List** expressions) SERVER_STYLE {
  if (expressions == nullptr) return 0;
  int number = 0;
  for (const auto* known : pg::each<Expr>(*expressions)) {
    if (equal(known, expression) && !contain_volatile_functions(pg::as_node(known))) return number;
    ++number;
  }
  *expressions = lappend(*expressions, expression);
  return number;
}

SqlScope trial_scope(Bitmapset* relids) SERVER_STYLE { return {trial_name, relids, nullptr}; }

SqlScope group_scope(const List* group_columns, List** expressions) SERVER_STYLE {
  return {[](Expr*, const SqlScope&) -> const char* { return nullptr; }, nullptr, expressions,
          group_columns};
}

const char* expression_sql(Expr* expression, const SqlScope& scope) SERVER_STYLE {
  return Writer(scope).value(expression);
}

const char* output_sql(Expr* expression, const SqlScope& scope) SERVER_STYLE {
  return Writer(scope).stored(expression);
}

const char* partial_aggregate_sql(Aggref* aggregate, const SqlScope& scope) SERVER_STYLE {
  const Oid function = aggregate->aggfnoid;
  if (!is_portable_aggregate(aggregate)) return nullptr;
  const bool is_own_state = !OidIsValid(definition_of(aggregate).aggfinalfn);
  if (!is_own_state && is_polymorphic(function)) return nullptr;

  Writer writer(scope);
  const List* arguments = get_tlist_exprs(aggregate->args, false);
  const char* inside = arguments_sql(aggregate, writer);
  const char* filter = filter_sql(aggregate, writer);
  const char* name = get_func_name(function);
  const char* call = compose("%s(%s)%s", function_name(function), inside, filter);
  if (is_own_state) return call;

  const char* twin = quote_qualified_identifier("geoshard_node", psprintf("partial_%s", name));
  // Without a column among its arguments the inner call would belong to the subquery.
  if (strcmp(name, "st_union") == 0 && !is_scan_constant(static_cast<Expr*>(linitial(arguments)))) {
    return union_of_union_sql(twin, call, arguments, writer);
  }
  return compose("%s(%s)%s", twin, inside, filter);
}

const char* whole_aggregate_sql(Aggref* aggregate, const SqlScope& scope) SERVER_STYLE {
  const Oid function = aggregate->aggfnoid;
  // Every aggregate is declared immutable, and PostGIS declares none of its steps so.
  const bool follows_settings =
      function < FirstGenbkiObjectId && !is_portable_function(definition_of(aggregate).aggtransfn);
  if (!is_portable_aggregate(aggregate) || follows_settings ||
      aggregate->aggkind != AGGKIND_NORMAL ||
      (aggregate->aggdistinct != NIL && aggregate->aggorder != NIL)) {
    return nullptr;
  }
  Writer writer(scope);
  const char* inside = arguments_sql(aggregate, writer);
  const char* separator = " ORDER BY ";
  for (auto* order : pg::each<SortGroupClause>(aggregate->aggorder)) {
    Node* key = get_sortgroupclause_expr(order, aggregate->args);
    inside = compose("%s%s%s", inside, std::exchange(separator, ", "),
                     sort_key_sql(pg::as_expr(key), order->sortop, exprCollation(key),
                                  order->nulls_first, scope));
  }
  return with_default_collation(compose("%s(%s%s)%s", function_name(function),
                                        aggregate->aggdistinct != NIL ? "DISTINCT " : "", inside,
                                        filter_sql(aggregate, writer)),
                                aggregate);
}

const char* sort_key_sql(Expr* key, Oid ordering, Oid collation, bool nulls_first,
                         const SqlScope& scope) SERVER_STYLE {
  const char* suffix = collation_suffix(collation, InvalidOid);
  if (suffix == nullptr || is_scan_constant(key) || !is_portable_operator(ordering)) return nullptr;
  return compose("%s USING %s NULLS %s", Writer(scope).collated(key, suffix),
                 operator_name(ordering), nulls_first ? "FIRST" : "LAST");
}

}  // namespace geoshard::proxy
