#include "proxy/planner/anchor.hpp"

#include <algorithm>

#include "proxy/planner/links.hpp"

namespace geoshard::proxy {
namespace {

/// A projection or an aggregate above the join usually leaves less than this of a wide row.
constexpr double kWidestResult = 100;

bool contains(const RemoteRel* rel, const RemoteRel* leaf) {
  return bms_is_subset(leaf->relids, rel->relids);
}

/// Whether `rel` is the union of its results for the separate parts of `leaf`.
bool divides_by(const RemoteRel* rel, const RemoteRel* leaf) {
  if (rel == leaf) return true;
  if (contains(rel->outer, leaf))
    return rel->join_type != JOIN_FULL && divides_by(rel->outer, leaf);
  return rel->join_type == JOIN_INNER && divides_by(rel->inner, leaf);
}

/// What the proxy must do to the nodes' results if `leaf` stays put; nothing if no way is known.
std::optional<Reconcile> reconciliation(const RemoteRel* join, const RemoteRel* leaf) {
  if (divides_by(join, leaf)) return Reconcile::kNothing;
  const bool is_outer = contains(join->outer, leaf);
  if (join->join_type == JOIN_INNER || (is_outer && join->join_type != JOIN_FULL) ||
      !divides_by(is_outer ? join->outer : join->inner, leaf)) {
    return std::nullopt;
  }
  // The rows of a subquery have no identity.
  for (const auto* other : pg::each<RemoteRel>(leaves_of(is_outer ? join->inner : join->outer))) {
    if (other->kind == RemoteRel::Kind::kLateral) return std::nullopt;
  }
  return join->join_type == JOIN_SEMI ? Reconcile::kAnyNode : Reconcile::kEveryNode;
}

/// The time that moving the other inputs takes, given that the nodes fetch at once and the proxy
/// sends to one after another.
Cost movement_cost(const RemoteRel* join, const pg::PallocVector<Link>& links) SERVER_STYLE {
  const double nodes = join->anchor != nullptr ? join->anchor->table.node_count : 1;
  Cost cost = 0;
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(join))) {
    const Cost whole = transfer_cost(leaf->rows, leaf->width);
    if (leaf->kind == RemoteRel::Kind::kShipped) {
      cost += whole * nodes;
    } else if (leaf != join->anchor && is_distributed(leaf)) {
      const bool by_region = std::any_of(links.begin(), links.end(),
                                         [&](const Link& link) { return link.to == leaf; });
      const double remote_part = 1 - 0.9 / leaf->table.node_count;
      cost += whole * remote_part / (by_region ? nodes : 1);
    }
  }
  if (join->reconcile != Reconcile::kNothing) {
    // These rows reach the proxy one by one, where an aggregate on the nodes might have served.
    const double copies = join->reconcile == Reconcile::kEveryNode ? nodes : 0.5;
    cost += transfer_cost(reconciled_side(join)->rows * copies, sizeof(int64));
  }
  return cost;
}

bool can_join_copies(const RemoteRel* join, const pg::PallocVector<Link>& links) SERVER_STYLE {
  return (join->join_type == JOIN_INNER || join->join_type == JOIN_SEMI) &&
         list_length(leaves_of(join)) == 2 &&
         std::any_of(links.begin(), links.end(), stays_within_cells);
}

}  // namespace

void choose_anchor(RemoteRel* join) SERVER_STYLE {
  const pg::PallocVector<Link> links = find_links(join);
  RemoteRel trial = *join;
  join->anchor = nullptr;
  join->reconcile = Reconcile::kNothing;
  join->startup_cost = kRoundTripCost;
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(join))) {
    if (leaf->kind == RemoteRel::Kind::kShipped) join->startup_cost += leaf->path->total_cost;
    if (leaf->kind != RemoteRel::Kind::kTable || !is_distributed(leaf)) continue;
    const auto reconcile = reconciliation(join, leaf);
    if (!reconcile) continue;
    trial.anchor = leaf;
    trial.reconcile = *reconcile;
    const Cost cost = movement_cost(&trial, links);
    if (join->anchor == nullptr || cost < join->run_cost) {
      join->anchor = leaf;
      join->reconcile = *reconcile;
      join->run_cost = cost;
    }
  }
  if (join->anchor == nullptr) join->run_cost = movement_cost(join, links);
  join->joins_copies = can_join_copies(join, links);
  if (join->joins_copies) {
    join->reconcile = Reconcile::kAnyNode;
    join->run_cost = 0;
  }
}

const RemoteRel* reconciled_side(const RemoteRel* join) SERVER_STYLE {
  if (join->joins_copies) return join;
  return contains(join->outer, join->anchor) ? join->inner : join->outer;
}

Cost result_cost(const RemoteRel* rel) SERVER_STYLE {
  if (rel->kind != RemoteRel::Kind::kJoin) return transfer_cost(rel->rows, rel->width);
  // Estimates for spatial clauses err by orders of magnitude, and a join that is brought to the
  // proxy on a wrong guess loses all parallelism.
  double rows = rel->rows;
  if (rel->join_clauses != NIL) {
    double largest_input = 0;
    for (const auto* leaf : pg::each<RemoteRel>(leaves_of(rel))) {
      largest_input = std::max(largest_input, leaf->rows);
    }
    rows = std::min(rows, largest_input);
  }
  return transfer_cost(rows, std::min(rel->width, kWidestResult)) / 2;
}

}  // namespace geoshard::proxy
