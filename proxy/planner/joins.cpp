#include <algorithm>

#include "proxy/planner/anchor.hpp"
#include "proxy/planner/lateral.hpp"
#include "proxy/planner/planner.hpp"
#include "proxy/planner/remote_path.hpp"

extern "C" {
#include <optimizer/clauses.h>
#include <optimizer/optimizer.h>
#include <optimizer/restrictinfo.h>
}

namespace geoshard::proxy {
namespace {

using Kind = RemoteRel::Kind;

/// Whether the proxy may apply a relation's own clauses after a join instead of before.
bool can_postpone(const RemoteRel* rel, const PlannerInfo* root) SERVER_STYLE {
  for (const auto* clause : pg::each<RestrictInfo>(rel->local_clauses)) {
    const bool is_policy = clause->security_level < root->qual_security_level;
    if (is_policy || contain_volatile_functions(pg::as_node(clause->clause))) return false;
  }
  return true;
}

/// Postponing a clause sends the proxy every pair. A much smaller side is better filtered first.
bool should_postpone(const RemoteRel* rel, const RelOptInfo* other) {
  constexpr double kJourneys = 4;  // to the proxy, and from there to each node
  return kJourneys * transfer_cost(rel->rows, rel->width) > transfer_cost(other->rows, 0);
}

bool has_shippable_placeholders(const RelOptInfo* rel) SERVER_STYLE {
  for (auto* column : pg::each<Expr>(rel->reltarget->exprs)) {
    if (!IsA(column, Var) && output_sql(column, trial_scope(rel->relids)) == nullptr) return false;
  }
  return true;
}

RemoteRel* shipped_leaf(const RelOptInfo* rel) SERVER_STYLE {
  if (rel->cheapest_total_path == nullptr || rel->cheapest_total_path->param_info != nullptr) {
    return nullptr;
  }
  for (const auto* column : pg::each<Node>(rel->reltarget->exprs)) {
    const Oid type = exprType(column);
    if (get_typtype(type) == TYPTYPE_PSEUDO) return nullptr;
  }
  return new_remote_rel({.kind = Kind::kShipped,
                         .relids = rel->relids,
                         .rows = rel->rows,
                         .width = static_cast<double>(rel->reltarget->width),
                         .path = rel->cheapest_total_path});
}

/// One side of a join: computed by the nodes if they can, or else by the proxy.
RemoteRel* side_for(PlannerInfo* root, const RelOptInfo* rel, const RelOptInfo* other,
                    bool is_preserved) SERVER_STYLE {
  RemoteRel* remote = remote_rel_of(rel);
  const bool is_usable =
      remote != nullptr && has_shippable_placeholders(rel) &&
      (remote->local_clauses == NIL ||
       (is_preserved && can_postpone(remote, root) && should_postpone(remote, other)));
  return is_usable ? remote : shipped_leaf(rel);
}

bool divide_clauses(RemoteRel* join, const List* clauses) SERVER_STYLE {
  for (auto* clause : pg::each<RestrictInfo>(clauses)) {
    const bool decides_match =
        !IS_OUTER_JOIN(join->join_type) || !RINFO_IS_PUSHED_DOWN(clause, join->relids);
    if (is_shippable(clause->clause, join->relids)) {
      const bool is_gate = !IS_OUTER_JOIN(join->join_type) && is_scan_constant(clause->clause);
      List*& list = decides_match && !is_gate ? join->join_clauses : join->later_clauses;
      list = lappend(list, clause->clause);
    } else if (decides_match && join->join_type != JOIN_INNER) {
      return false;
    } else {
      join->local_clauses = lappend(join->local_clauses, clause);
    }
  }
  return true;
}

/// EXISTS shows none of its columns, but the planner may ask for them.
bool needs_hidden_columns(PlannerInfo* root, const RemoteRel* join,
                          const RelOptInfo* rel) SERVER_STYLE {
  if (join->join_type != JOIN_SEMI && join->join_type != JOIN_ANTI) return false;
  List* above = list_concat_copy(rel->reltarget->exprs, join->later_clauses);
  for (const auto* clause : pg::each<RestrictInfo>(join->local_clauses)) {
    above = lappend(above, clause->clause);
  }
  return bms_overlap(pull_varnos(root, pg::as_node(above)), join->inner->relids);
}

/// The planner makes an anti join of LEFT JOIN ... WHERE column IS NULL. This turns it back.
bool show_hidden_columns(RemoteRel* join) SERVER_STYLE {
  if (join->join_type != JOIN_ANTI) return false;
  for (auto* column : pg::each<Var>(find_nonnullable_vars(pg::as_node(join->join_clauses)))) {
    if (!bms_is_member(column->varno, join->inner->relids)) continue;
    NullTest* is_unmatched = makeNode(NullTest);
    is_unmatched->arg = pg::as_expr(column);
    is_unmatched->nulltesttype = IS_NULL;
    join->later_clauses = lappend(join->later_clauses, is_unmatched);
    join->shows_inner = true;
    return true;
  }
  return false;
}

RemoteRel* lateral_side(PlannerInfo* root, RelOptInfo* inner, const RelOptInfo* outer,
                        JoinType type) SERVER_STYLE {
  if ((type != JOIN_INNER && type != JOIN_LEFT) || root->rowMarks != NIL ||
      !has_shippable_placeholders(inner)) {
    return nullptr;
  }
  for (const auto* clause : pg::each<RestrictInfo>(inner->baserestrictinfo)) {
    if (!is_shippable(clause->clause, inner->relids)) return nullptr;
  }
  return lateral_leaf(root, inner, outer->relids);
}

Cost total_cost(const RemoteRel* rel) SERVER_STYLE {
  // Each clause that is left to the proxy makes the nodes send more, by an unknown factor.
  return rel->startup_cost + rel->run_cost +
         result_cost(rel) * (1 + list_length(rel->local_clauses));
}

}  // namespace

void expose_constant_conditions(const RelOptInfo* rel) SERVER_STYLE {
  for (auto* clause : pg::each<RestrictInfo>(rel->joininfo)) {
    if (!clause->pseudoconstant || !is_shippable(clause->clause, nullptr)) continue;
    if (IsA(clause->clause, Const)) continue;  // the planner may prove the join empty
    clause->pseudoconstant = false;
    clause->norm_selec = clause->outer_selec = 1;
  }
}

void add_join_paths(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, RelOptInfo* inner,
                    JoinType type, const List* clauses) SERVER_STYLE {
  const bool is_lateral = !bms_is_empty(inner->lateral_relids);
  // The other types are the same joins again, seen from the other side.
  const bool is_known_type = type == JOIN_INNER || type == JOIN_LEFT || type == JOIN_FULL ||
                             type == JOIN_SEMI || type == JOIN_ANTI;
  if ((remote_rel_of(outer) == nullptr && remote_rel_of(inner) == nullptr && !is_lateral) ||
      !is_known_type || join->reloptkind != RELOPT_JOINREL || !bms_is_empty(join->lateral_relids) ||
      !bms_is_empty(outer->lateral_relids)) {
    return;
  }
  RemoteRel* right = is_lateral ? lateral_side(root, inner, outer, type)
                                : side_for(root, inner, outer, type == JOIN_INNER);
  RemoteRel* left = right != nullptr ? side_for(root, outer, inner, type != JOIN_FULL) : nullptr;
  if (left == nullptr || (left->kind == Kind::kShipped && right->kind == Kind::kShipped)) return;

  RemoteRel* remote =
      new_remote_rel({.kind = Kind::kJoin,
                      .relids = join->relids,
                      .rows = join->rows,
                      .width = static_cast<double>(join->reltarget->width),
                      .local_clauses = list_concat_copy(left->local_clauses, right->local_clauses),
                      .join_type = type,
                      .outer = left,
                      .inner = right});
  if (!divide_clauses(remote, clauses)) return;
  if (needs_hidden_columns(root, remote, join) && !show_hidden_columns(remote)) return;
  if (is_lateral) {
    for (const auto* clause : pg::each<RestrictInfo>(inner->baserestrictinfo)) {
      remote->join_clauses = lappend(remote->join_clauses, clause->clause);
    }
  } else if (remote->join_clauses == NIL && remote->local_clauses != NIL) {
    return;  // the nodes would send every pair
  }
  choose_anchor(remote);

  const RemoteRel* known = remote_rel_of(join);
  if (known != nullptr && total_cost(known) <= total_cost(remote)) return;
  join->fdw_private = remote;
  add_remote_paths(root, join);
}

}  // namespace geoshard::proxy
