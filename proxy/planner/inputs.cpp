#include "proxy/planner/inputs.hpp"

#include <algorithm>

#include "extension/pg/rows/stored_type.hpp"
#include "proxy/directory/lookup.hpp"
#include "proxy/planner/expression_sql.hpp"
#include "proxy/planner/links.hpp"
#include "proxy/planner/near_clause.hpp"

extern "C" {
#include <access/sysattr.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <parser/parsetree.h>
}

namespace geoshard::proxy {
namespace {

void append_item(StringInfo list, const char* item, const char* separator = ", ") SERVER_STYLE {
  appendStringInfo(list, "%s%s", list->len > 0 ? separator : "", item);
}

/// The columns that are read from each fragment, by their own names.
struct FragmentColumns {
  Oid table;
  List* names;

  const char* use(const char* name) SERVER_STYLE {
    const char* quoted = quote_identifier(name);
    names = list_append_unique(names, makeString(const_cast<char*>(quoted)));
    return quoted;
  }

  const char* sql_for(AttrNumber column) SERVER_STYLE {
    if (column == TableOidAttributeNumber) return psprintf("%u::oid", table);
    if (column == SelfItemPointerAttributeNumber) {
      return psprintf("geoshard_node.row_ctid(%s)", use(kRowIdColumn));
    }
    return use(get_attname(table, column, false));
  }
};

const char* name_in_fragment(Expr* column, const SqlScope& scope) SERVER_STYLE {
  if (IsA(column, PlaceHolderVar))
    return output_sql(castNode(PlaceHolderVar, column)->phexpr, scope);
  return static_cast<FragmentColumns*>(scope.state)->sql_for(castNode(Var, column)->varattno);
}

/// A node's planner may reorder conditions, so one that could leak is made to depend on all those
/// of lower security levels.
const char* filter_sql(const RemoteRel* leaf, const SqlScope& scope) SERVER_STYLE {
  StringInfo filter = makeStringInfo();
  if (leaf->sample_percent != nullptr) {
    appendStringInfo(filter, "geoshard_node.is_sampled(%s, $%d::real, $%d::float8)",
                     static_cast<FragmentColumns*>(scope.state)->use(kRowIdColumn),
                     expression_number(leaf->sample_percent, scope.expressions),
                     expression_number(leaf->sample_seed, scope.expressions));
  }
  List* filters = list_copy(leaf->filters);
  list_sort(filters, [](const ListCell* a, const ListCell* b) {
    return static_cast<int>(lfirst_node(RestrictInfo, a)->security_level -
                            lfirst_node(RestrictInfo, b)->security_level);
  });
  const char* guard = "";
  Index level = filters != NIL ? linitial_node(RestrictInfo, filters)->security_level : 0;
  for (const auto* clause : pg::each<RestrictInfo>(filters)) {
    if (std::exchange(level, clause->security_level) != level) guard = pstrdup(filter->data);
    const char* sql = expression_sql(clause->clause, scope);
    const bool is_safe = *guard == '\0' || clause->leakproof;
    append_item(filter, is_safe ? sql : psprintf("CASE WHEN %s THEN %s END", guard, sql), " AND ");
  }
  return filter->data;
}

/// Sets the input's key if the clause compares a unique column with constants.
void match_key(Expr* clause, const RemoteRel* leaf, PlanInput* input,
               List** expressions) SERVER_STYLE {
  const auto try_key = [&](void* column, Oid equality, Oid collation, void* value) {
    Node* bare = static_cast<Node*>(column);
    while (IsA(bare, RelabelType)) bare = pg::as_node(castNode(RelabelType, bare)->arg);
    if (!IsA(bare, Var) || !OidIsValid(equality) || !is_scan_constant(static_cast<Expr*>(value))) {
      return;
    }
    const Oid index =
        find_key_index(leaf->table, castNode(Var, bare)->varattno, equality, collation);
    if (!OidIsValid(index)) return;
    input->key = {index, expression_number(static_cast<Expr*>(value), expressions),
                  IsA(clause, ScalarArrayOpExpr), equality};
  };
  if (IsA(clause, OpExpr) && list_length(castNode(OpExpr, clause)->args) == 2) {
    const OpExpr* test = castNode(OpExpr, clause);
    try_key(linitial(test->args), test->opno, test->inputcollid, lsecond(test->args));
    try_key(lsecond(test->args), get_commutator(test->opno), test->inputcollid,
            linitial(test->args));
  } else if (IsA(clause, ScalarArrayOpExpr) && castNode(ScalarArrayOpExpr, clause)->useOr) {
    const ScalarArrayOpExpr* test = castNode(ScalarArrayOpExpr, clause);
    try_key(linitial(test->args), test->opno, test->inputcollid, lsecond(test->args));
  }
}

/// Adds windows in one of which each row that passes the clause lies, or else nothing.
bool match_windows(const Expr* clause, const RemoteRel* leaf, pg::PallocVector<PlanWindow>* windows,
                   List** expressions) SERVER_STYLE {
  if (is_andclause(clause)) {
    for (const auto* part : pg::each<Expr>(castNode(BoolExpr, clause)->args)) {
      if (match_windows(part, leaf, windows, expressions)) return true;
    }
    return false;
  }
  pg::PallocVector<PlanWindow> found;
  pg::SpatialClause near{};
  if (is_orclause(clause)) {
    for (const auto* part : pg::each<Expr>(castNode(BoolExpr, clause)->args)) {
      if (!match_windows(part, leaf, &found, expressions)) return false;
    }
  } else if (Expr* shape = match_near_clause(clause, &near) ? window_shape(near, leaf) : nullptr) {
    found.push_back({proximity_of(near, expressions), expression_number(shape, expressions)});
  }
  for (const PlanWindow& window : found) windows->push_back(window);
  return !found.empty();
}

void find_pruning_clauses(const RemoteRel* leaf, PlanInput* input,
                          List** expressions) SERVER_STYLE {
  for (const auto* filter : pg::each<RestrictInfo>(leaf->filters)) {
    const int first = input->windows.size();
    if (match_windows(filter->clause, leaf, &input->windows, expressions)) {
      for (int i = first + 1; i < input->windows.size(); ++i)
        input->windows[i].is_alternative = true;
    } else if (input->key.value == kNone && !leaf->table.is_replicated) {
      match_key(filter->clause, leaf, input, expressions);
    }
  }
}

const char* label_of(const RangeTblEntry* entry) SERVER_STYLE {
  const char* alias = entry->eref->aliasname;
  const char* name = entry->rtekind == RTE_RELATION ? get_rel_name(entry->relid) : alias;
  if (strcmp(name, alias) == 0) return quote_identifier(name);
  return psprintf("%s %s", quote_identifier(name), quote_identifier(alias));
}

}  // namespace

const char* column_name(const Expr* column) SERVER_STYLE {
  if (IsA(column, PlaceHolderVar)) return psprintf("p%u", castNode(PlaceHolderVar, column)->phid);
  const Var* var = castNode(Var, column);
  return psprintf("r%d%c%d", var->varno, var->varattno < 0 ? 's' : 'c', abs(var->varattno));
}

const char* identity_name(int input) SERVER_STYLE { return psprintf("id%d", input); }

void add_column(List** columns, Var* var) SERVER_STYLE {
  for (const auto* known : pg::each<Var>(*columns)) {
    if (known->varno == var->varno && known->varattno == var->varattno) return;
  }
  *columns = lappend(*columns, var);
}

PlanInput table_input(PlannerInfo* root, const RemoteRel* leaf, const List* columns,
                      const char* identity, List** expressions) SERVER_STYLE {
  FragmentColumns source{leaf->table.shell};
  StringInfo outputs = makeStringInfo();
  StringInfo definitions = makeStringInfo();
  const auto add = [&](const char* sql, const char* name, Oid type) {
    append_item(outputs, psprintf("%s AS %s", sql, name));
    append_item(definitions, psprintf("%s %s", name, pg::stored_type_name(type)));
  };
  for (const auto* var : pg::each<Var>(columns)) {
    add(source.sql_for(var->varattno), column_name(pg::as_expr(var)), var->vartype);
  }
  if (identity != nullptr) add(source.use(kRowIdColumn), identity, INT8OID);
  // A list of column definitions cannot be empty.
  if (outputs->len == 0) add("true", psprintf("r%u", leaf->range_entry), BOOLOID);

  const bool is_lateral = leaf->kind == RemoteRel::Kind::kLateral;
  const RelOptInfo* rel = find_base_rel(root, static_cast<int>(leaf->range_entry));
  PlanInput input{
      .table = leaf->table.shell,
      .range_entry = leaf->range_entry,
      .label = label_of(is_lateral ? linitial_node(RangeTblEntry, leaf->subquery->rtable)
                                   : planner_rt_fetch(leaf->range_entry, root)),
      .outputs = outputs->data,
      .filter = filter_sql(leaf, {name_in_fragment, &source, expressions}),
      .definitions = definitions->data,
      .selectivity =
          is_lateral ? 1 : std::clamp(leaf->rows / std::max(rel->tuples, 1.0), 0.0, 1.0)};
  find_pruning_clauses(leaf, &input, expressions);

  // For the conditions that are added as the query runs.
  if (leaf->table.geom_attnum != InvalidAttrNumber) {
    input.geometry_column = source.sql_for(leaf->table.geom_attnum);
  }
  StringInfo names = makeStringInfo();
  for (const auto* name : pg::each<String>(source.names)) {
    if (strcmp(name->sval, kRowIdColumn) != 0) append_item(names, name->sval);
  }
  append_item(names, kRowIdColumn);
  input.columns = names->data;
  return input;
}

PlanInput shipped_input(PlannerInfo* root, const RemoteRel* leaf, int child,
                        const char* identity) SERVER_STYLE {
  StringInfo definitions = makeStringInfo();
  for (const auto* column : pg::each<Expr>(leaf->path->pathtarget->exprs)) {
    appendStringInfo(definitions, "%s %s, ", column_name(column),
                     pg::stored_type_name(exprType(pg::as_node(column))));
  }
  appendStringInfo(definitions, "%s bigint", identity);
  StringInfo label = makeStringInfo();
  for (int entry = -1; (entry = bms_next_member(leaf->relids, entry)) >= 0;) {
    append_item(label, label_of(planner_rt_fetch(entry, root)));
  }
  return {.child = child, .label = label->data, .definitions = definitions->data, .selectivity = 1};
}

int shipped_column_number(const RemoteRel* leaf, const Var* column) SERVER_STYLE {
  const List* columns = leaf->path->pathtarget->exprs;
  for (int i = 0; i < list_length(columns); ++i) {
    if (equal(list_nth(columns, i), column)) return i;
  }
  return kNone;
}

bool has_row_security(PlannerInfo* root, const RemoteRel* table) SERVER_STYLE {
  return planner_rt_fetch(table->range_entry, root)->securityQuals != NIL;
}

Proximity proximity_of(const pg::SpatialClause& clause, List** expressions) SERVER_STYLE {
  return {clause.predicate, clause.on_geography,
          clause.distance != nullptr ? expression_number(clause.distance, expressions) : kNone};
}

}  // namespace geoshard::proxy
