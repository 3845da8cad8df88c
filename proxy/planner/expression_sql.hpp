#pragma once

// Expressions as SQL for the nodes. The same code decides what can be shipped, so the two cannot
// disagree: only immutable built-in and PostGIS functions over types that every node has.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <catalog/pg_aggregate.h>
#include <nodes/primnodes.h>
}

namespace geoshard::proxy {

/// How an expression's leaves are written.
struct SqlScope {
  /// The SQL for a Var or PlaceHolderVar, or null if it is out of reach.
  const char* (*name_of)(Expr* column, const SqlScope& scope);
  void* state;
  /// Collects what the proxy is to evaluate; see remote_plan.hpp.
  List** expressions;
  /// Above a GROUP BY: its keys and aggregates, which are then the only columns.
  const List* group_columns = NIL;
};

const char* group_column_name(int number) SERVER_STYLE;

/// Null if it cannot be shipped.
const char* expression_sql(Expr* expression, const SqlScope& scope) SERVER_STYLE;

/// The same for a value that the nodes only hand on, so a column may be of any type.
const char* output_sql(Expr* expression, const SqlScope& scope) SERVER_STYLE;

/// The state of an aggregate that was marked partial, or null if it cannot be split.
const char* partial_aggregate_sql(Aggref* aggregate, const SqlScope& scope) SERVER_STYLE;

/// An aggregate over a group that one node has whole, or null if it cannot be shipped.
const char* whole_aggregate_sql(Aggref* aggregate, const SqlScope& scope) SERVER_STYLE;

/// An ORDER BY item, or null if the nodes could order the values differently.
const char* sort_key_sql(Expr* key, Oid ordering, Oid collation, bool nulls_first,
                         const SqlScope& scope) SERVER_STYLE;

/// Whether the proxy can evaluate it once for a whole scan.
bool is_scan_constant(const Expr* expression) SERVER_STYLE;

/// The number of an expression in the list, to which it is added if it is new.
int expression_number(Expr* expression, List** expressions) SERVER_STYLE;

/// A scope for asking whether expressions over these relations could be shipped.
SqlScope trial_scope(Bitmapset* relids) SERVER_STYLE;

/// The same for expressions over groups.
SqlScope group_scope(const List* group_columns, List** expressions = nullptr) SERVER_STYLE;

inline bool is_shippable(Expr* expression, Bitmapset* relids) SERVER_STYLE {
  return expression_sql(expression, trial_scope(relids)) != nullptr;
}

FormData_pg_aggregate definition_of(const Aggref* aggregate) SERVER_STYLE;

/// Whether every node has this function or operator.
bool is_on_every_node(Oid catalog, Oid object) SERVER_STYLE;

}  // namespace geoshard::proxy
