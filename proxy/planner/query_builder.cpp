#include "proxy/planner/query_builder.hpp"

#include "extension/pg/tree_walk.hpp"
#include "proxy/planner/anchor.hpp"
#include "proxy/planner/inputs.hpp"
#include "proxy/planner/lateral.hpp"
#include "proxy/planner/links.hpp"
#include "proxy/planner/near_clause.hpp"

extern "C" {
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/placeholder.h>
#include <utils/fmgroids.h>
#include <utils/typcache.h>
}

namespace geoshard::proxy {
namespace {

using Kind = RemoteRel::Kind;

/// The leaves whose columns can be seen above the relation.
List* visible_leaves(const RemoteRel* rel) SERVER_STYLE {
  if (rel->kind != Kind::kJoin) return leaves_of(rel);
  const bool hides_inner = rel->join_type == JOIN_SEMI || rel->join_type == JOIN_ANTI;
  return list_concat(visible_leaves(rel->outer), hides_inner ? NIL : visible_leaves(rel->inner));
}

/// The branches of these are evaluated only for some rows, and may fail for the others. The test of
/// a subplan has parameters that change with each of the subquery's rows.
bool guards_its_arguments(const Node* node) {
  return IsA(node, CaseExpr) || IsA(node, CoalesceExpr) || IsA(node, BoolExpr) ||
         IsA(node, RowCompareExpr) || IsA(node, SubPlan);
}

const char* any_value_sql(Expr* column, const SqlScope& scope) SERVER_STYLE {
  return psprintf("geoshard_node.any_value(%s)", output_sql(column, scope));
}

}  // namespace

QueryBuilder::QueryBuilder(PlannerInfo* root, const RemoteRel* rel) SERVER_STYLE
    : root_(root),
      top_(rel),
      level_(rel),
      scope_{name_in_query, this, &expressions_},
      output_scope_(scope_),
      output_trial_(trial_scope(rel->relids)),
      tail_(makeStringInfo()),
      steps_(makeStringInfo()) {
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(rel))) leaves_.push_back({leaf});
  appendStringInfoString(steps_, rel->kind == Kind::kJoin ? "join" : "scan");
}

int QueryBuilder::leaf_number(int varno) const SERVER_STYLE {
  for (int i = 0; i < leaves_.size(); ++i) {
    if (bms_is_member(varno, leaves_[i].rel->relids)) return i;
  }
  return kNone;
}

int QueryBuilder::leaf_number(const RemoteRel* leaf) const SERVER_STYLE {
  return leaf_number(bms_next_member(leaf->relids, -1));
}

const char* QueryBuilder::name_in_query(Expr* column, const SqlScope& scope) SERVER_STYLE {
  auto* builder = static_cast<QueryBuilder*>(scope.state);
  return IsA(column, Var) ? builder->name_of(castNode(Var, column))
                          : builder->name_of(castNode(PlaceHolderVar, column));
}

const char* QueryBuilder::name_of(Var* var) SERVER_STYLE {
  const int number = leaf_number(var->varno);
  if (number == kNone) return nullptr;
  Leaf& leaf = leaves_[number];
  if (var->varattno == InvalidAttrNumber && leaf.rel->kind != Kind::kShipped) return nullptr;
  add_column(&leaf.columns, var);
  return column_name(pg::as_expr(var));
}

const RemoteRel* QueryBuilder::level_of(PlaceHolderVar* placeholder) const SERVER_STYLE {
  const Relids needed = find_placeholder_info(root_, placeholder, false)->ph_eval_at;
  if (!bms_is_subset(needed, top_->relids)) return nullptr;
  const RemoteRel* level = top_;
  while (level->kind == Kind::kJoin) {
    const RemoteRel* lower =
        bms_is_subset(needed, level->outer->relids) ? level->outer : level->inner;
    if (!bms_is_subset(needed, lower->relids)) break;
    level = lower;
  }
  return level;
}

/// A placeholder is computed at its own level, so that an outer join above can make it NULL.
const char* QueryBuilder::name_of(PlaceHolderVar* placeholder) SERVER_STYLE {
  const RemoteRel* level = level_of(placeholder);
  if (level == nullptr) return nullptr;
  if (level == level_) return output_sql(placeholder->phexpr, scope_);
  placeholders_ = list_append_unique(placeholders_, placeholder);
  return column_name(pg::as_expr(placeholder));
}

const char* QueryBuilder::identity_of(const RemoteRel* leaf) SERVER_STYLE {
  const int number = leaf_number(leaf);
  leaves_[number].needs_identity = true;
  return identity_name(number);
}

int QueryBuilder::add_output(const char* sql, Oid type) SERVER_STYLE {
  plan_.outputs.push_back({.sql = sql, .type = type, .is_required = adding_keys_});
  if (adding_keys_) grouping_outputs_ = lappend_int(grouping_outputs_, plan_.outputs.size());
  return plan_.outputs.size() - 1;
}

void QueryBuilder::add_scan_column(Expr* expression, ScanColumn column) SERVER_STYLE {
  QualCost cost;
  cost_qual_eval_node(&cost,
                      IsA(expression, Aggref) ? pg::as_node(castNode(Aggref, expression)->args)
                                              : pg::as_node(expression),
                      root_);
  plan_.output_cost += cost.per_tuple / std::max(cpu_operator_cost, 1e-9);
  plan_.columns.push_back(column);
  scan_columns_ = lappend(scan_columns_, expression);
}

void QueryBuilder::add_whole_row(Var* var) SERVER_STYLE {
  const int marker = add_output(identity_of(leaves_[leaf_number(var->varno)].rel), INT8OID);
  TupleDesc columns = lookup_rowtype_tupdesc_copy(var->vartype, -1);
  for (int i = 0; i < columns->natts; ++i) {
    const FormData_pg_attribute* column = TupleDescAttr(columns, i);
    if (column->attisdropped) {
      add_output("NULL::boolean", BOOLOID);
    } else {
      add_output(name_of(makeVar(var->varno, column->attnum, column->atttypid, column->atttypmod,
                                 column->attcollation, 0)),
                 column->atttypid);
    }
  }
  add_scan_column(pg::as_expr(var), {marker, 1 + columns->natts, var->vartype});
}

bool QueryBuilder::try_to_add(Expr* expression) SERVER_STYLE {
  if (list_member(scan_columns_, expression)) return true;
  const bool is_column =
      IsA(expression, Var) || list_member(output_scope_.group_columns, expression) ||
      (IsA(expression, PlaceHolderVar) && level_of(castNode(PlaceHolderVar, expression)) != top_);
  // A failed attempt must leave no trace, since each column that is named is also fetched.
  if (!is_column && (columns_only_ || expression_sql(expression, output_trial_) == nullptr)) {
    return false;
  }

  if (const char* sql = output_sql(expression, output_scope_)) {
    add_scan_column(expression, {add_output(sql, exprType(pg::as_node(expression))), 1});
  } else if (IsA(expression, Var) && leaf_number(castNode(Var, expression)->varno) != kNone) {
    add_whole_row(castNode(Var, expression));
  }
  // Anything else belongs to a relation that this one is lateral to, and arrives as a parameter.
  return true;
}

bool QueryBuilder::add_parts(Node* node, QueryBuilder* builder) SERVER_STYLE {
  if (node == nullptr) return false;
  const bool is_value = !IsA(node, List) && !IsA(node, CaseWhen);
  if (is_value && (is_scan_constant(pg::as_expr(node)) || builder->try_to_add(pg::as_expr(node)))) {
    return false;
  }
  const bool was_columns_only = builder->columns_only_;
  builder->columns_only_ |= guards_its_arguments(node);
  pg::walk_children(node, add_parts, builder);
  builder->columns_only_ = was_columns_only;
  return false;
}

void QueryBuilder::add_parts_of(Expr* expression, bool columns_only,
                                bool is_grouping_key) SERVER_STYLE {
  columns_only_ = columns_only;
  adding_keys_ = is_grouping_key;
  if (is_grouping_key && is_scan_constant(expression)) {
    // Any constant will do: what matters is that no rows make no group.
    add_output("true", BOOLOID);
  } else {
    add_parts(pg::as_node(expression), this);
  }
  columns_only_ = adding_keys_ = false;
}

void QueryBuilder::group(const WholeGroups& groups) SERVER_STYLE {
  appendStringInfoString(steps_, ", aggregate");
  StringInfo columns = makeStringInfo();
  StringInfo keys = makeStringInfo();
  for (int i = 0; i < list_length(groups.columns); ++i) {
    auto* column = static_cast<Expr*>(list_nth(groups.columns, i));
    const char* sql = IsA(column, Aggref)    ? whole_aggregate_sql(castNode(Aggref, column), scope_)
                      : i < groups.key_count ? output_sql(column, scope_)
                                             : any_value_sql(column, scope_);
    appendStringInfo(columns, "%s%s AS %s", i > 0 ? ", " : "", sql, group_column_name(i));
    if (i < groups.key_count) appendStringInfo(keys, "%s%d", i > 0 ? ", " : "", i + 1);
  }
  output_scope_ = group_scope(groups.columns, &expressions_);
  output_trial_ = group_scope(groups.columns);
  before_groups_ = psprintf("(SELECT %s FROM ", columns->data);
  after_groups_ = psprintf(" GROUP BY %s) g", keys->data);
  if (groups.conditions != NIL) {
    // The node must not move a condition below the grouping, and so ahead of a table's policies.
    after_groups_ = psprintf(" GROUP BY %s OFFSET 0) g WHERE %s", keys->data,
                             expression_sql(make_ands_explicit(groups.conditions), output_scope_));
  }
}

void QueryBuilder::add_partial_aggregate(Aggref* aggregate) SERVER_STYLE {
  if (!std::exchange(is_aggregated_, true)) appendStringInfoString(steps_, ", partial aggregate");
  const int output = add_output(partial_aggregate_sql(aggregate, scope_), aggregate->aggtype);
  plan_.outputs[output].is_required = true;
  add_scan_column(pg::as_expr(aggregate), {output, 1});
}

void QueryBuilder::add_dependent_column(Expr* column) SERVER_STYLE {
  const char* sql = any_value_sql(column, scope_);
  add_scan_column(column, {add_output(sql, exprType(pg::as_node(column))), 1});
}

void QueryBuilder::make_distinct() SERVER_STYLE {
  appendStringInfoString(steps_, ", distinct");
  plan_.is_distinct = true;
  if (plan_.outputs.empty()) add_output("true", BOOLOID);
  for (PlanOutput& output : plan_.outputs) output.is_required = true;
}

void QueryBuilder::order_by(const pg::PallocVector<SortKey>& keys) SERVER_STYLE {
  for (const SortKey& key : keys) {
    appendStringInfo(
        tail_, "%s%s", plan_.sort_keys.empty() ? " ORDER BY " : ", ",
        sort_key_sql(key.expression, key.ordering, key.collation, key.nulls_first, output_scope_));
    try_to_add(key.expression);
    int column = 0;
    while (!equal(list_nth(scan_columns_, column), key.expression)) ++column;
    const int output = plan_.columns[column].first_output;
    plan_.outputs[output].is_required = true;
    plan_.sort_keys.push_back({output, key.ordering, key.collation, key.nulls_first});
  }
  if (keys.empty()) return;
  appendStringInfoString(steps_, ", sort");

  pg::SpatialClause distance{};
  const bool is_nearest_first = get_opcode(keys[0].ordering) == F_FLOAT8LT && !keys[0].nulls_first;
  if (is_nearest_first && match_distance_key(keys[0].expression, top_, &distance)) {
    plan_.nearest = {proximity_of(distance, &expressions_),
                     expression_number(window_shape(distance, top_), &expressions_)};
  }
}

void QueryBuilder::limit(Expr* count, Expr* offset) SERVER_STYLE {
  appendStringInfoString(steps_, ", limit");
  plan_.has_limit = true;
  if (offset == nullptr) {
    appendStringInfo(tail_, " LIMIT %s", expression_sql(count, scope_));
    return;
  }
  // Neither half may overflow the sum. LEAST passes over a NULL count, which means all rows.
  constexpr const char* kHalf = "4611686018427387903";
  appendStringInfo(tail_, " LIMIT LEAST(%s, %s) + LEAST(COALESCE(%s, 0), %s)",
                   expression_sql(count, scope_), kHalf, expression_sql(offset, scope_), kHalf);
}

void QueryBuilder::add_identity() SERVER_STYLE {
  const bool has_matched_rows = top_->join_type == JOIN_LEFT || top_->join_type == JOIN_FULL;
  adding_keys_ = is_aggregated_ || grouping_outputs_ != NIL;
  for (const auto* leaf : pg::each<RemoteRel>(visible_leaves(reconciled_side(top_)))) {
    const char* identity = psprintf("COALESCE(%s, 0)", identity_of(leaf));
    if (has_matched_rows) {
      identity = psprintf("CASE WHEN %s IS NULL THEN %s END", identity_of(top_->anchor), identity);
    }
    const int output = add_output(identity, INT8OID);
    plan_.outputs[output].is_required = true;
    ++plan_.identity_count;
  }
  adding_keys_ = false;
}

const char* QueryBuilder::conjunction(const List* clauses) SERVER_STYLE {
  if (clauses == NIL) return "true";
  StringInfo sql = makeStringInfo();
  for (auto* clause : pg::each<Expr>(clauses)) {
    appendStringInfo(sql, "%s%s", sql->len > 0 ? " AND " : "", expression_sql(clause, scope_));
  }
  return sql->data;
}

const char* QueryBuilder::placeholder_columns(const RemoteRel* level) SERVER_STYLE {
  StringInfo sql = makeStringInfo();
  level_ = level;
  for (auto* placeholder : pg::each<PlaceHolderVar>(list_copy(placeholders_))) {
    if (level->kind == Kind::kShipped || level_of(placeholder) != level) continue;
    appendStringInfo(sql, ", %s AS %s", output_sql(placeholder->phexpr, scope_),
                     column_name(pg::as_expr(placeholder)));
  }
  return sql->data;
}

const char* QueryBuilder::from_item(const RemoteRel* rel) SERVER_STYLE {
  const char* extra_columns = placeholder_columns(rel);
  const char* source = from_and_where(rel);
  // The node's planner must not try a join clause on rows that a policy hides.
  const bool is_barrier = rel->kind == Kind::kTable && has_row_security(root_, rel);
  const bool is_plain = rel->kind != Kind::kJoin && *extra_columns == '\0' && !is_barrier;
  if (is_plain) return source;
  return psprintf("%s(SELECT *%s FROM %s%s) j%d_%d", rel->kind == Kind::kLateral ? "LATERAL " : "",
                  extra_columns, source, is_barrier ? " OFFSET 0" : "", leaf_number(rel),
                  bms_num_members(rel->relids));
}

/// A level's own expressions are written before the levels below, which must supply what they name.
const char* QueryBuilder::from_and_where(const RemoteRel* rel) SERVER_STYLE {
  level_ = rel;
  if (rel->kind == Kind::kLateral) {
    Leaf& leaf = leaves_[leaf_number(rel)];
    return lateral_sql(rel, leaf_number(rel), &leaf.columns, scope_);
  }
  if (rel->kind != Kind::kJoin) return psprintf("{%d}", leaf_number(rel));

  const char* on = conjunction(rel->join_clauses);
  for (const auto* clause : pg::each<Expr>(rel->join_clauses)) {
    if (const char* search = search_condition_sql(clause, scope_)) {
      on = psprintf("%s AND %s", on, search);
    }
  }
  // Dealing out one row's pairs to several nodes would cut its groups.
  if (rel->join_type == JOIN_INNER && leaves_.size() == 2 && output_scope_.group_columns == NIL) {
    plan_.has_pair_condition = true;
    on = psprintf("%s{%d}", on, kPairCondition);
  }
  const char* later = rel->later_clauses != NIL ? conjunction(rel->later_clauses) : nullptr;
  // A lateral subquery names columns of the outer side.
  const char* inner = from_item(rel->inner);
  const char* outer = from_item(rel->outer);
  if (rel->join_type == JOIN_SEMI || (rel->join_type == JOIN_ANTI && !rel->shows_inner)) {
    return psprintf("%s WHERE %sEXISTS (SELECT FROM %s WHERE %s)%s", outer,
                    rel->join_type == JOIN_ANTI ? "NOT " : "", inner, on,
                    later != nullptr ? psprintf(" AND %s", later) : "");
  }
  const char* join = rel->join_type == JOIN_INNER  ? "JOIN"
                     : rel->join_type == JOIN_FULL ? "FULL JOIN"
                                                   : "LEFT JOIN";
  return psprintf("%s %s %s ON %s%s", outer, join, inner, on,
                  later != nullptr ? psprintf(" WHERE %s", later) : "");
}

void QueryBuilder::add_links() SERVER_STYLE {
  for (const Link& link : find_links(top_)) {
    const int from = leaf_number(link.from);
    if (link.from->kind == Kind::kShipped) {
      // The proxy measures one of the child's columns.
      const int column = shipped_column_number(link.from, link.from_column);
      int& measured = plan_.inputs[from].child_geometry;
      if (measured == kNone) measured = column;
      if (measured != column || column == kNone) continue;
    }
    if (top_->joins_copies && stays_within_cells(link)) plan_.cloned_link = plan_.links.size();
    plan_.links.push_back({proximity_of(link.clause, &expressions_), from, leaf_number(link.to)});
  }
}

QueryBuilder::Result QueryBuilder::finish() SERVER_STYLE {
  plan_.reconcile = top_->reconcile;
  if (top_->reconcile != Reconcile::kNothing) add_identity();
  if (top_->anchor != nullptr) plan_.anchor = leaf_number(top_->anchor);
  List* gates = NIL;
  for (auto* clause : pg::each<Expr>(top_->later_clauses)) {
    if (is_scan_constant(clause)) gates = lappend(gates, clause);
  }
  if (gates != NIL) plan_.gate = expression_number(make_ands_explicit(gates), &expressions_);

  StringInfo rest = makeStringInfo();
  appendStringInfo(rest, "FROM %s%s%s", before_groups_, from_and_where(top_), after_groups_);
  for (int i = 0; i < list_length(grouping_outputs_); ++i) {
    appendStringInfo(rest, "%s%d", i == 0 ? " GROUP BY " : ", ",
                     list_nth_int(grouping_outputs_, i));
  }
  if (grouping_outputs_ != NIL && !is_aggregated_) appendStringInfoString(steps_, ", group");
  appendStringInfoString(rest, tail_->data);
  plan_.rest = rest->data;
  plan_.steps = steps_->data;
  plan_.first_relid = bms_next_member(top_->relids, -1);

  int children = 0;
  for (int i = 0; i < leaves_.size(); ++i) {
    const Leaf& leaf = leaves_[i];
    const char* identity = leaf.needs_identity ? identity_name(i) : nullptr;
    plan_.inputs.push_back(
        leaf.rel->kind == Kind::kShipped
            ? shipped_input(root_, leaf.rel, children++, identity_name(i))
            : table_input(root_, leaf.rel, leaf.columns, identity, &expressions_));
  }
  add_links();
  return {plan_, scan_columns_, expressions_};
}

}  // namespace geoshard::proxy
