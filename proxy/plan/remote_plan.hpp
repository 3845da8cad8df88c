#pragma once

// What the planner hands the executor for one scan or join on the nodes. It names no node and no
// fragment, so a cached plan stays right as parameters and the layout change.
//
// Its SQL holds no string literal. Outside quoted identifiers, $n stands for the value of the
// plan's n-th expression, counted from zero, and {n} for its n-th input. kPairCondition marks where
// an R-tree join adds its condition.

#include "extension/core/predicate.hpp"
#include "extension/pg/palloc_vector.hpp"

namespace geoshard::proxy {

inline constexpr int kNone = -1;
inline constexpr int kPairCondition = -2;

/// A spatial predicate, for as much as pruning needs of it.
struct Proximity {
  Predicate predicate;
  bool on_geography;
  int distance = kNone;  // an expression

  void fields(auto& archive) { archive(predicate, on_geography, distance); }
};

/// A filter that compares an input's geometry with the expression `shape`.
struct PlanWindow {
  Proximity proximity;
  int shape;
  bool is_alternative;  // to the window before it

  void fields(auto& archive) { archive(proximity, shape, is_alternative); }
};

/// A join clause by which input `to` matters only near input `from`.
struct PlanLink {
  Proximity proximity;
  int from;
  int to;

  void fields(auto& archive) { archive(proximity, from, to); }
};

/// A filter that compares a unique column with the expression `value`, or with each of its
/// elements.
struct PlanKey {
  Oid directory_index;
  int value = kNone;
  bool is_array;
  Oid equality;

  void fields(auto& archive) { archive(directory_index, value, is_array, equality); }
};

struct PlanInput {
  Oid table;          // invalid for rows that a child plan gives
  int child = kNone;  // which of the children
  Index range_entry;  // before the plan's range tables were merged
  const char* label;

  const char* columns;  // as in Selection, with the row identity last
  const char* outputs;
  const char* filter;
  const char* definitions;  // the outputs' names and types
  const char* geometry_column;
  double selectivity;
  pg::PallocVector<PlanWindow> windows;
  PlanKey key;
  int child_geometry = kNone;  // the child's column that the links mean

  void fields(auto& archive) {
    archive(table, child, range_entry, label, columns, outputs, filter, definitions,
            geometry_column, selectivity, windows, key, child_geometry);
  }
};

struct PlanOutput {
  const char* sql;
  Oid type;
  /// The others are sent only if the finished plan refers to them.
  bool is_required;

  void fields(auto& archive) { archive(sql, type, is_required); }
};

/// One column of the scan's tuple. A whole row is made of a marker, which is NULL if the row is,
/// and then one output for each of the table's columns.
struct ScanColumn {
  int first_output;
  int output_count;
  Oid row_type;  // invalid unless it is a whole row

  void fields(auto& archive) { archive(first_output, output_count, row_type); }
};

struct PlanSortKey {
  int output;
  Oid ordering;
  Oid collation;
  bool nulls_first;

  void fields(auto& archive) { archive(output, ordering, collation, nulls_first); }
};

/// When the rows that a join preserves are sent to several nodes, no one node knows their fate.
enum class Reconcile : uint8_t {
  kNothing,
  kAnyNode,    // a row counts once if any node returns it
  kEveryNode,  // a row without a partner counts once if every node returns it
};

struct RemotePlan {
  pg::PallocVector<PlanInput> inputs;
  pg::PallocVector<PlanLink> links;
  int anchor = kNone;
  int gate = kNone;  // an expression; unless it is true there are no rows, and nothing is evaluated
  /// Set if both inputs are cloned, and this link lets their rows join only within a cell.
  int cloned_link = kNone;
  /// Any node may test any pair of rows: an inner join of two tables, without whole groups.
  bool has_pair_condition;

  pg::PallocVector<PlanOutput> outputs;
  pg::PallocVector<ScanColumn> columns;
  double output_cost;  // of a row, in multiples of cpu_operator_cost
  bool is_distinct;
  const char* rest;   // from FROM on
  const char* steps;  // for EXPLAIN

  /// The last outputs identify a row; the first of them is NULL in one that needs no reconciling.
  Reconcile reconcile;
  int identity_count;

  pg::PallocVector<PlanSortKey> sort_keys;
  bool has_limit;
  /// Set if the first key is the distance of the only input from this expression.
  PlanWindow nearest{.shape = kNone};

  int first_relid;  // of the plan node's, to translate range_entry

  void fields(auto& archive) {
    archive(inputs, links, anchor, gate, cloned_link, has_pair_condition, outputs, columns,
            output_cost, is_distinct, rest, steps, reconcile, identity_count, sort_keys, has_limit,
            nearest, first_relid);
  }
};

/// As nodes that the server can copy and print.
List* encode_plan(RemotePlan plan) SERVER_STYLE;
RemotePlan decode_plan(List* encoded) SERVER_STYLE;

}  // namespace geoshard::proxy
