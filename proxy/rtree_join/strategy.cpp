#include "proxy/rtree_join/strategy.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "extension/pg/remote/wait.hpp"
#include "proxy/rtree_join/settings.hpp"

namespace geoshard::proxy {
namespace {

using rtree_join::Worker;

/// With this much work on each match, even small tables may take long.
constexpr double kCostlyOutput = 1000;
/// The estimates are rough, and in a near tie the fragment join streams and needs fewer nodes.
constexpr double kClearGain = 0.85;

const char* obstacle_to_rtree(const RemotePlan& plan, const Bindings& bindings,
                              const Route& route) {
  if (plan.inputs.size() != 2) return "more than two tables are joined";
  if (plan.inputs[0].child != kNone || plan.inputs[1].child != kNone) {
    return "an input is not on the nodes";
  }
  if (!bindings.only_rows.empty()) return "one row is being rechecked";
  if (plan.anchor == kNone) return "one node does all the work";
  if (!route.reach()) return "no condition limits the distance between the distribution columns";
  return nullptr;
}

/// A node that has no fragment of either table may be drained, or down.
std::vector<NodeId> holders(const Route& route) {
  std::set<NodeId> nodes;
  for (const int input : {0, 1}) {
    for (const Fragment& fragment : route.index(input)) nodes.insert(fragment.node);
  }
  nodes.erase(kEveryNode);
  return {nodes.begin(), nodes.end()};
}

rtree_join::Side side_of(const RemotePlan& plan, int input, Route& route,
                         std::span<const NodeId> nodes) {
  // No link restricts a side that the join preserves.
  rtree_join::Side side{.is_preserved = std::none_of(plan.links.begin(), plan.links.end(),
                                                     [&](auto& link) { return link.to == input; })};
  for (const Fragment& fragment : route.shares().inputs[input].fragments) {
    const auto home = std::lower_bound(nodes.begin(), nodes.end(), fragment.node) - nodes.begin();
    side.parts.push_back(
        {fragment.storage, fragment.rows,
         fragment.node == kEveryNode ? rtree_join::kEveryWorker : static_cast<Worker>(home)});
  }
  return side;
}

rtree_join::Request request_for(const RemotePlan& plan, Route& route) {
  const std::vector<NodeId> nodes = holders(route);
  const bool is_pinned = was_written(route.request().inputs[plan.anchor].table);
  return {.anchor = side_of(plan, plan.anchor, route, nodes),
          .partner = side_of(plan, 1 - plan.anchor, route, nodes),
          .reach = *route.reach(),
          .nodes = nodes,
          .heuristic = refine_heuristic(),
          .splits_rows = plan.has_pair_condition && !is_pinned,
          .is_anchor_pinned = is_pinned};
}

/// A node that has none of the rows only shares the work, so the query must not fail for its sake.
bool do_spare_nodes_answer(const rtree_join::Request& request) {
  std::set<NodeId> spare(request.nodes.begin(), request.nodes.end());
  for (const rtree_join::Side* side : {&request.anchor, &request.partner}) {
    for (const rtree_join::Part& part : side->parts) {
      if (part.home != rtree_join::kEveryWorker) spare.erase(request.nodes[part.home]);
    }
  }
  std::map<ConnectionPtr, pg::ReplyPtr> replies;
  for (const NodeId node : spare) {
    const ConnectionPtr connection = connection_for_read(node);
    replies[connection] = connection->send(pg::Statement{"SELECT"});
  }
  return std::all_of(replies.begin(), replies.end(), [](const auto& entry) {
    pg::wait_until([&] { return entry.second->is_complete; });
    return !entry.second->error;
  });
}

void add_rows(rtree_join::Volume& volume, const Fragment& fragment, double share) {
  volume.rows += static_cast<double>(fragment.rows) * share;
  volume.bytes += static_cast<double>(fragment.bytes) * share;
}

rtree_join::JoinOutline outline_of(const RemotePlan& plan, Route& route,
                                   const RTreeMaster& master) {
  rtree_join::JoinOutline outline{.stale_rows = static_cast<double>(master.stale_rows()),
                                  .work_bytes = work_mem * 1024.0,
                                  .output_cost = plan.output_cost};
  const std::vector<JoinInput>& inputs = route.request().inputs;
  for (const int input : {0, 1}) {
    outline.selectivity *= inputs[input].selectivity;
    for (const Fragment& fragment : route.shares().inputs[input].fragments) {
      add_rows(input == plan.anchor ? outline.anchor : outline.partner, fragment, 1);
    }
  }
  for (const NodeId node : master.request().nodes) {
    auto& [own, fetched] = outline.readings.emplace_back();
    const Shares shares = route.shares_of(node);
    for (const int input : {0, 1}) {
      for (const Fragment& fragment : shares.inputs[input].fragments) {
        add_rows(fragment.node == node || fragment.node == kEveryNode ? own : fetched, fragment,
                 expected_share(inputs[input], fragment, route.index(input)));
      }
    }
  }
  return outline;
}

/// Nothing if the fragment join would be over before the other had found its candidates.
std::optional<rtree_join::StrategyCosts> compare(const RemotePlan& plan, Route& route,
                                                 RTreeMaster& master) {
  const rtree_join::JoinOutline outline = outline_of(plan, route, master);
  const auto at_least = rtree_join::strategy_costs(outline, {}, master.request());
  if (master.request().anchor.parts.empty() ||
      (at_least.fragments_ms < at_least.rtree_ms / 4 && plan.output_cost < kCostlyOutput)) {
    return std::nullopt;
  }
  return rtree_join::strategy_costs(outline, master.estimate(), master.request());
}

}  // namespace

Strategy choose_strategy(const RemotePlan& plan, const Bindings& bindings, Route& route) {
  if (plan.inputs.size() < 2 || join_strategy() == JoinStrategy::kFragments) return {};
  const bool is_forced = join_strategy() == JoinStrategy::kRTree;
  if (const char* obstacle = obstacle_to_rtree(plan, bindings, route)) {
    return {.obstacle = is_forced ? obstacle : nullptr};
  }
  const auto tree_of = [&](int input) {
    return QueryTree(route.request().inputs[input].table, route.shares().inputs[input].fragments,
                     bindings.snapshot);
  };
  // Copies spare all transfer, and a LIMIT may be met long before the filter would end.
  if (!is_forced && (route.cloned_join() || (plan.has_limit && plan.sort_keys.empty()))) return {};
  QueryTree anchor = tree_of(plan.anchor);
  if (!is_forced && !anchor.is_built()) return {};
  QueryTree partner = tree_of(1 - plan.anchor);
  if (!is_forced && !partner.is_built()) return {};

  Strategy strategy{std::make_unique<RTreeMaster>(request_for(plan, route), std::move(anchor),
                                                  std::move(partner), bindings.snapshot)};
  if (!is_forced) {
    strategy.costs = compare(plan, route, *strategy.rtree);
    if (!strategy.costs || strategy.costs->rtree_ms > kClearGain * strategy.costs->fragments_ms) {
      return {.costs = strategy.costs};
    }
  }
  if (!do_spare_nodes_answer(strategy.rtree->request())) {
    return {.obstacle = "a node that would share the work is down", .costs = strategy.costs};
  }
  route.ignore_copies();
  return strategy;
}

}  // namespace geoshard::proxy
