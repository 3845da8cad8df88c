#include "proxy/planner/lateral.hpp"

#include "extension/pg/distance_call.hpp"
#include "proxy/planner/inputs.hpp"

extern "C" {
#include <optimizer/optimizer.h>
#include <optimizer/restrictinfo.h>
#include <parser/parsetree.h>
#include <rewrite/rewriteManip.h>
#include <utils/fmgroids.h>
#include <utils/guc.h>
}

namespace geoshard::proxy {
namespace {

/// Added to the subquery's range entry, to name its table's columns apart from all others.
constexpr int kInnerNames = 100000;

struct LateralScope {
  const RemoteRel* leaf;
  const SqlScope* outer;
  List* table_columns;
};

const char* name_in_subquery(Expr* column, const SqlScope& scope) SERVER_STYLE {
  auto* state = static_cast<LateralScope*>(scope.state);
  if (!IsA(column, Var) || castNode(Var, column)->varlevelsup > 1) return nullptr;
  Var* var = pg::copy_node(castNode(Var, column));
  if (std::exchange(var->varlevelsup, 0) == 1) {
    return state->outer->name_of(pg::as_expr(var), *state->outer);
  }
  if (var->varattno == InvalidAttrNumber) return nullptr;
  var->varno = kInnerNames + static_cast<int>(state->leaf->range_entry);
  add_column(&state->table_columns, var);
  return column_name(pg::as_expr(var));
}

bool is_plain_top_n(const Query* query) {
  if (list_length(query->rtable) != 1 || list_length(query->jointree->fromlist) != 1) return false;
  const auto* entry = linitial_node(RangeTblEntry, query->rtable);
  return entry->rtekind == RTE_RELATION && entry->securityQuals == NIL &&
         entry->tablesample == nullptr && query->sortClause != NIL &&
         query->limitCount != nullptr && query->limitOption == LIMIT_OPTION_COUNT &&
         !query->hasAggs && !query->hasWindowFuncs && !query->hasTargetSRFs &&
         !query->hasSubLinks && query->groupClause == NIL && query->groupingSets == NIL &&
         query->havingQual == nullptr && query->cteList == NIL && query->distinctClause == NIL &&
         query->rowMarks == NIL;
}

/// Anything else would read the fetched rows, which have no index, once for each outer row.
bool suits_nearest_operator(const Query* query) SERVER_STYLE {
  auto* order = linitial_node(SortGroupClause, query->sortClause);
  pg::DistanceCall distance{};
  if (order->nulls_first || get_opcode(order->sortop) != F_FLOAT8LT ||
      !pg::match_distance(pg::as_expr(get_sortgroupclause_expr(order, query->targetList)),
                          &distance) ||
      strcmp(GetConfigOption("geoshard.enable_spatial_join", false, false), "on") != 0) {
    return false;
  }
  const auto is_outer = [](void* side) {
    return contain_vars_of_level(static_cast<Node*>(side), 1);
  };
  const auto is_inner = [](void* side) {
    return contain_vars_of_level(static_cast<Node*>(side), 0);
  };
  Expr* first = distance.left;
  Expr* second = distance.right;
  return is_outer(first) != is_outer(second) && is_inner(first) != is_outer(first) &&
         is_inner(second) != is_outer(second);
}

/// Null if a part cannot be shipped.
const char* subquery_sql(const RemoteRel* leaf, int input, const List* outputs,
                         const SqlScope& scope) SERVER_STYLE {
  const Query* query = leaf->subquery;
  StringInfo sql = makeStringInfo();
  bool is_complete = true;
  const auto append = [&](const char* prefix, const char* text) {
    is_complete = is_complete && text != nullptr;
    if (is_complete) appendStringInfo(sql, "%s%s", prefix, text);
  };

  const char* separator = " ";
  for (const auto* var : pg::each<Var>(outputs)) {
    append(std::exchange(separator, ", "),
           output_sql(get_tle_by_resno(query->targetList, var->varattno)->expr, scope));
    append(" AS ", column_name(pg::as_expr(var)));
  }
  append(" FROM ", psprintf("{%d}", input));
  separator = " WHERE ";
  for (auto* filter : pg::each<Expr>(leaf->correlated_filters)) {
    append(std::exchange(separator, " AND "), expression_sql(filter, scope));
  }
  separator = " ORDER BY ";
  for (auto* order : pg::each<SortGroupClause>(query->sortClause)) {
    Node* key = get_sortgroupclause_expr(order, query->targetList);
    append(std::exchange(separator, ", "),
           sort_key_sql(pg::as_expr(key), order->sortop, exprCollation(key), order->nulls_first,
                        scope));
  }
  append(" LIMIT ", expression_sql(pg::as_expr(query->limitCount), scope));
  if (query->limitOffset != nullptr) {
    append(" OFFSET ", expression_sql(pg::as_expr(query->limitOffset), scope));
  }
  return is_complete ? psprintf("LATERAL (SELECT%s) n%d", sql->data, input) : nullptr;
}

/// The planner has worked on a copy, so this one still has named arguments and unfolded constants.
Query* simplified(PlannerInfo* root, const Query* original) SERVER_STYLE {
  Query* query = pg::copy_node(original);
  query->targetList = castNode(List, eval_const_expressions(root, pg::as_node(query->targetList)));
  query->jointree->quals = eval_const_expressions(root, query->jointree->quals);
  query->limitCount = eval_const_expressions(root, query->limitCount);
  query->limitOffset = eval_const_expressions(root, query->limitOffset);
  return query;
}

}  // namespace

RemoteRel* lateral_leaf(PlannerInfo* root, RelOptInfo* rel, Relids outer_relids) SERVER_STYLE {
  if (rel->reloptkind != RELOPT_BASEREL || rel->rtekind != RTE_SUBQUERY ||
      !bms_is_subset(rel->lateral_relids, outer_relids)) {
    return nullptr;
  }
  const RangeTblEntry* entry = planner_rt_fetch(rel->relid, root);
  TableInfo table{};
  if (entry->security_barrier || !is_plain_top_n(entry->subquery) ||
      !find_table(linitial_node(RangeTblEntry, entry->subquery->rtable)->relid, &table)) {
    return nullptr;
  }
  RemoteRel* leaf = new_remote_rel({.kind = RemoteRel::Kind::kLateral,
                                    .relids = rel->relids,
                                    .rows = table.rows,
                                    .width = table.bytes / std::max(table.rows, 1.0),
                                    .table = table,
                                    .range_entry = rel->relid,
                                    .subquery = simplified(root, entry->subquery)});
  if (!table.is_replicated && !suits_nearest_operator(leaf->subquery)) return nullptr;

  for (auto* filter :
       pg::each<Expr>(make_ands_implicit(pg::as_expr(leaf->subquery->jointree->quals)))) {
    if (contain_vars_of_level(pg::as_node(filter), 1) ||
        !is_shippable(filter, bms_make_singleton(1))) {
      leaf->correlated_filters = lappend(leaf->correlated_filters, filter);
    } else {
      RestrictInfo* restriction = makeNode(RestrictInfo);
      restriction->clause = filter;
      leaf->filters = lappend(leaf->filters, restriction);
    }
  }

  // Whatever the rest of the query can ask of it.
  List* outputs = pull_var_clause(
      pg::as_node(list_concat_copy(rel->reltarget->exprs,
                                   extract_actual_clauses(rel->baserestrictinfo, false))),
      PVC_RECURSE_PLACEHOLDERS);
  for (const auto* var : pg::each<Var>(outputs)) {
    if (var->varattno <= 0 || static_cast<Index>(var->varno) != rel->relid) return nullptr;
  }
  const SqlScope outer = trial_scope(outer_relids);
  LateralScope state{leaf, &outer};
  return subquery_sql(leaf, 0, outputs, {name_in_subquery, &state}) != nullptr ? leaf : nullptr;
}

const char* lateral_sql(const RemoteRel* leaf, int input, List** columns,
                        const SqlScope& outer) SERVER_STYLE {
  LateralScope state{leaf, &outer};
  const char* sql =
      subquery_sql(leaf, input, *columns, {name_in_subquery, &state, outer.expressions});
  *columns = state.table_columns;
  return sql;
}

void keep_permission_check(PlannerInfo* root, const RemoteRel* leaf) SERVER_STYLE {
  root->parse->rtable = list_concat_copy(root->parse->rtable, leaf->subquery->rtable);
}

}  // namespace geoshard::proxy
