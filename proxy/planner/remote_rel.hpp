#pragma once

#include "proxy/catalog/catalog.hpp"
#include "proxy/plan/remote_plan.hpp"

extern "C" {
#include <nodes/pathnodes.h>
}

namespace geoshard::proxy {

/// A relation of the query, as the nodes could compute it.
struct RemoteRel {
  enum class Kind : uint8_t {
    kTable,    // distributed or replicated
    kShipped,  // anything that the proxy computes and sends
    kLateral,  // a LATERAL subquery over one table
    kJoin,
  };

  static constexpr uint32_t kMagic = 0x67656f73;
  uint32_t magic = kMagic;
  Kind kind;
  Relids relids;
  double rows;
  double width;
  /// RestrictInfos that the proxy applies to the result.
  List* local_clauses;

  // kTable and kLateral
  TableInfo table;
  Index range_entry;
  List* filters;  // RestrictInfos that the nodes apply
  Expr* sample_percent;
  Expr* sample_seed;

  // kShipped
  Path* path;

  // kLateral; its Vars of level 0 are the table's
  Query* subquery;
  List* correlated_filters;

  // kJoin
  JoinType join_type;
  RemoteRel* outer;
  RemoteRel* inner;
  List* join_clauses;   // expressions that decide which rows match
  List* later_clauses;  // expressions applied to the result
  bool shows_inner;     // an anti join whose inner columns are read, as NULLs

  /// The distributed table that stays put; if null, one node does all the work.
  const RemoteRel* anchor;
  Reconcile reconcile;
  bool joins_copies;  // of two cloned tables; the anchor then serves only if that proves impossible
  /// Of all but sending the result.
  Cost startup_cost;
  Cost run_cost;
};

/// Null unless the nodes can compute the relation. The server leaves fdw_private unused where there
/// is no foreign table.
inline RemoteRel* remote_rel_of(const RelOptInfo* rel) {
  auto* remote = static_cast<RemoteRel*>(rel->fdw_private);
  return rel->fdwroutine == nullptr && remote != nullptr && remote->magic == RemoteRel::kMagic
             ? remote
             : nullptr;
}

inline RemoteRel* new_remote_rel(const RemoteRel& value) SERVER_STYLE {
  return new (pg::allocate<RemoteRel>()) RemoteRel(value);
}

/// The leaves from left to right. A plan numbers its inputs in this order.
inline List* leaves_of(const RemoteRel* rel) SERVER_STYLE {
  if (rel->kind != RemoteRel::Kind::kJoin) return list_make1(const_cast<RemoteRel*>(rel));
  return list_concat(leaves_of(rel->outer), leaves_of(rel->inner));
}

inline bool is_distributed(const RemoteRel* leaf) {
  return leaf->kind != RemoteRel::Kind::kShipped && !leaf->table.is_replicated;
}

/// A row costs about 100 ns on its way from one server to another, and a byte about 1 ns.
inline Cost transfer_cost(double rows, double width) { return rows * (0.02 + width * 0.0002); }
inline constexpr Cost kRoundTripCost = 25;

}  // namespace geoshard::proxy
