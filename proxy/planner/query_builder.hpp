#pragma once

#include "proxy/planner/expression_sql.hpp"
#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

struct SortKey {
  Expr* expression;
  Oid ordering;
  Oid collation;
  bool nulls_first;
};

/// A GROUP BY of which each group lies on one node.
struct WholeGroups {
  List* columns;  // the keys, then the columns that depend on them, and the aggregates
  int key_count;
  List* conditions;        // of HAVING, if the nodes can apply them
  List* local_conditions;  // if they cannot
};

/// Writes the query that computes a RemoteRel. Add outputs first, then grouping, order and limit.
///
/// Every column has one name throughout the query, made of its range entry and number, so each
/// level of a join can pass on all that it is given and leave the pruning to the node's planner.
class QueryBuilder {
 public:
  QueryBuilder(PlannerInfo* root, const RemoteRel* rel) SERVER_STYLE;
  QueryBuilder(const QueryBuilder&) = delete;
  QueryBuilder& operator=(const QueryBuilder&) = delete;

  /// Call it first. All that is added later is computed from the groups.
  void group(const WholeGroups& groups) SERVER_STYLE;
  /// Has the nodes compute as much of the expression as they can or, if `columns_only`, just send
  /// the columns in it. With `is_grouping_key` they group by what they send.
  void add_parts_of(Expr* expression, bool columns_only, bool is_grouping_key = false) SERVER_STYLE;
  void add_partial_aggregate(Aggref* aggregate) SERVER_STYLE;
  /// A column that is the same throughout each group. To group by it would hash it for every row.
  void add_dependent_column(Expr* column) SERVER_STYLE;
  void make_distinct() SERVER_STYLE;
  void order_by(const pg::PallocVector<SortKey>& keys) SERVER_STYLE;
  void limit(Expr* count, Expr* offset) SERVER_STYLE;

  struct Result {
    RemotePlan plan;
    List* scan_columns;  // the expressions that plan.columns stand for
    List* expressions;
  };
  Result finish() SERVER_STYLE;

 private:
  struct Leaf {
    const RemoteRel* rel;
    List* columns;  // the Vars that the query mentions
    bool needs_identity;
  };

  static const char* name_in_query(Expr* column, const SqlScope& scope) SERVER_STYLE;
  static bool add_parts(Node* node, QueryBuilder* builder) SERVER_STYLE;

  const char* name_of(Var* var) SERVER_STYLE;
  const char* name_of(PlaceHolderVar* placeholder) SERVER_STYLE;
  const RemoteRel* level_of(PlaceHolderVar* placeholder) const SERVER_STYLE;
  [[nodiscard]] int leaf_number(int varno) const SERVER_STYLE;
  [[nodiscard]] int leaf_number(const RemoteRel* leaf) const SERVER_STYLE;
  const char* identity_of(const RemoteRel* leaf) SERVER_STYLE;

  bool try_to_add(Expr* expression) SERVER_STYLE;
  int add_output(const char* sql, Oid type) SERVER_STYLE;
  void add_scan_column(Expr* expression, ScanColumn column) SERVER_STYLE;
  void add_whole_row(Var* var) SERVER_STYLE;
  void add_identity() SERVER_STYLE;
  void add_links() SERVER_STYLE;

  const char* conjunction(const List* clauses) SERVER_STYLE;
  const char* placeholder_columns(const RemoteRel* level) SERVER_STYLE;
  const char* from_item(const RemoteRel* rel) SERVER_STYLE;
  const char* from_and_where(const RemoteRel* rel) SERVER_STYLE;

  PlannerInfo* root_;
  const RemoteRel* top_;
  const RemoteRel* level_;  // whose SQL is being written
  pg::PallocVector<Leaf> leaves_;
  List* placeholders_ = NIL;
  List* expressions_ = NIL;
  List* scan_columns_ = NIL;
  SqlScope scope_;
  SqlScope output_scope_;  // another, above a GROUP BY
  SqlScope output_trial_;
  RemotePlan plan_{};

  bool columns_only_ = false;
  bool adding_keys_ = false;
  bool is_aggregated_ = false;
  List* grouping_outputs_ = NIL;
  const char* before_groups_ = "";  // with `after_groups_`, around the joins
  const char* after_groups_ = "";
  StringInfo tail_;
  StringInfo steps_;
};

}  // namespace geoshard::proxy
