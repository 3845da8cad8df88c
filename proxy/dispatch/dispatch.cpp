#include "proxy/dispatch/dispatch.hpp"

#include <algorithm>

#include "extension/core/index/copies.hpp"
#include "proxy/dispatch/forwarded_settings.hpp"
#include "proxy/dispatch/node_group.hpp"
#include "proxy/dispatch/reach.hpp"

namespace geoshard::proxy {
namespace {

/// The column by which an R-tree join knows an input's rows.
std::string pair_column(int input) { return "pair" + std::to_string(input); }

}  // namespace

Dispatch::Dispatch(const RemotePlan& plan, Bindings& bindings, const std::vector<bool>& wanted)
    : plan_(plan),
      bindings_(bindings),
      wanted_(wanted),
      route_(plan, bindings),
      strategy_(choose_strategy(plan, bindings, route_)) {}

std::string Dispatch::select(SqlRenderer& renderer, const std::function<std::string(int)>& input,
                             const std::string& pair_condition) const {
  std::string sql = plan_.is_distinct ? "SELECT DISTINCT" : "SELECT";
  for (int i = 0; i < plan_.outputs.size(); ++i) {
    sql += i > 0 ? ", " : " ";
    sql += wanted_[i] ? plan_.outputs[i].sql : "NULL::boolean";
    // A cast would be named after its column, and ORDER BY looks at the outputs' names first.
    if (!plan_.sort_keys.empty()) sql += " AS o" + std::to_string(i + 1);
  }
  return renderer.render(sql + " " + plan_.rest, [&](int number) {
    return number == kPairCondition ? pair_condition : input(number);
  });
}

Selection Dispatch::selection(int input, SqlRenderer& renderer) const {
  const PlanInput& planned = plan_.inputs[input];
  Selection selection{planned.columns, planned.outputs, renderer.render(planned.filter)};
  if (route_.cloned_join()) {
    selection.columns = with_copies_as_rows(selection.columns);
  } else if (route_.is_cloned(input)) {
    add_condition(selection.filter, kIsNoCopy);
  }
  if (const auto only = bindings_.only_rows.find(input); only != bindings_.only_rows.end()) {
    add_condition(selection.filter, kRowIdColumn + (" = " + std::to_string(only->second)));
  }
  return selection;
}

std::string Dispatch::describe() {
  Values shown = bindings_.values;
  for (Value& value : shown) value.is_known &= !value.is_private;
  SqlRenderer renderer(shown, nullptr);
  return select(renderer, [&](int input) {
    const PlanInput& planned = plan_.inputs[input];
    const std::string alias = " i" + std::to_string(input);
    if (planned.child != kNone) return planned.label + alias + "(" + planned.definitions + ")";
    const Selection part = selection(input, renderer);
    return "(SELECT " + part.outputs + " FROM " + planned.label +
           (part.filter.empty() ? "" : " WHERE " + part.filter) + ")" + alias;
  });
}

bool Dispatch::visits_nearest_first() const {
  return plan_.nearest.shape != kNone && plan_.has_limit && plan_.anchor != kNone;
}

std::vector<NodeId> Dispatch::nodes() {
  if (strategy_.rtree) return strategy_.rtree->request().nodes;
  if (plan_.anchor != kNone) return route_.anchor_nodes();
  // One node does all the work: the one that has most of the data.
  std::map<NodeId, int64_t> bytes;
  for (const Share& share : route_.shares().inputs) {
    for (const Fragment& fragment : share.fragments) {
      if (fragment.node != kEveryNode) bytes[fragment.node] += fragment.bytes;
    }
  }
  const auto most = std::max_element(
      bytes.begin(), bytes.end(), [](const auto& a, const auto& b) { return a.second < b.second; });
  return most != bytes.end() ? std::vector{most->first} : std::vector<NodeId>{};
}

void Dispatch::start() {
  if (route_.cloned_join()) {
    start_cloned_join();
  } else {
    plan_.inputs.size() == 1 ? start_scan() : start_join();
  }
}

void Dispatch::send(NodeId node, pg::Statement query) {
  std::vector<pg::Statement> group = forwarded_settings();
  group.push_back(std::move(query));
  ConnectionPtr connection = connection_for_read(node);
  pg::ReplyPtr reply = connection->send(std::move(group));
  streams_.emplace_back(node, std::move(connection), std::move(reply));
}

/// The proxy names the fragments itself, so that the statement can stay prepared on the node.
void Dispatch::send_scan(NodeId node, std::span<const int64_t> storage) {
  pg::Statement query{.parameters = {pg::Parameter::bytes(encode_view(bindings_.snapshot))},
                      .prepare = bindings_.only_rows.empty(),
                      .streams = true};
  SqlRenderer renderer(bindings_.values, &query.parameters);
  const std::string sql = select(renderer, [&](int input) {
    return "(" + select_from_storage(selection(input, renderer), storage) + ") i0";
  });
  // Planning can take longer than such a lookup, and the worst plan reads only these fragments.
  const PlanInput& input = plan_.inputs[0];
  const bool is_lookup =
      !input.windows.empty() || input.key.value != kNone || visits_nearest_first();
  query.sql = packed(sql, is_lookup && storage.size() <= 2);
  send(node, std::move(query));
}

void Dispatch::start_scan() {
  const std::vector<Fragment>& fragments = route_.shares().inputs.front().fragments;
  if (visits_nearest_first()) {
    for (const Fragment& fragment : fragments) {
      unopened_.emplace_back(distance_at_least(fragment.cover, plan_.nearest, bindings_.values),
                             &fragment);
    }
    std::sort(unopened_.begin(), unopened_.end());
    return;
  }
  std::map<NodeId, std::vector<int64_t>> by_node;
  for (const Fragment& fragment : fragments) by_node[fragment.node].push_back(fragment.storage);
  for (const auto& [node, storage] : by_node) {
    send_scan(node != kEveryNode ? node : any_live_node(bindings_.snapshot), storage);
  }
}

std::optional<double> Dispatch::nearest_unopened() const {
  return unopened_.empty() ? std::nullopt : std::optional(unopened_.front().first);
}

void Dispatch::open_nearest() {
  // Fragments that tie will all be needed, or none of them.
  std::map<NodeId, std::vector<int64_t>> by_node;
  for (const auto bound = nearest_unopened(); bound == nearest_unopened(); unopened_.pop_front()) {
    by_node[unopened_.front().second->node].push_back(unopened_.front().second->storage);
  }
  for (const auto& [node, storage] : by_node) send_scan(node, storage);
}

void Dispatch::start_cloned_join() {
  SqlRenderer renderer(bindings_.values, nullptr);
  const pg::Parameter view = pg::Parameter::bytes(encode_view(bindings_.snapshot));
  for (const auto& held : route_.cloned_join()->storage) {
    const std::string sql = select(renderer, [&](int input) {
      return "(" + select_from_storage(selection(input, renderer), held.second[input]) + ") i" +
             std::to_string(input);
    });
    send(held.first, {.sql = packed(sql), .parameters = {view}, .streams = true});
  }
}

/// Peers cannot see what this transaction has written, so the rows come by way of its own sessions.
void Dispatch::relay(int input, Shipment& shipment) {
  std::vector<NodeStream> sources;
  for (const Holding& part : holdings(route_.request().inputs[input], route_.shares().inputs[input],
                                      route_.index(input))) {
    sources.push_back(NodeStream::open(part.node, select_from_storage(part.selection, part.storage),
                                       bindings_.snapshot));
  }
  while (auto batch = next_batch_of_any(sources)) shipment.batches.push(std::move(*batch));
}

void Dispatch::start_join() {
  std::vector<NodeId> targets = nodes();
  // Rows that have no partner are part of the result even if the anchor has no rows at all.
  const bool needs_a_node = plan_.anchor == kNone || plan_.reconcile == Reconcile::kEveryNode;
  if (targets.empty() && needs_a_node) targets = {any_live_node(bindings_.snapshot)};
  if (targets.empty()) return;

  JoinRequest& request = route_.request();
  RTreeMaster* rtree = strategy_.rtree.get();
  std::string pair_condition;
  if (rtree != nullptr) {
    rtree->filter();
    request.rtree_join = rtree->request().encode();
    if (rtree->request().splits_rows) {
      pair_condition = " AND geoshard_node.is_assigned(" + std::to_string(rtree->request().stash) +
                       "::bigint, " + pair_column(plan_.anchor) + ", " +
                       pair_column(1 - plan_.anchor) + ")";
    }
  }

  SqlRenderer renderer(bindings_.values, nullptr);
  std::vector<std::string> shares;
  for (int i = 0; i < plan_.inputs.size(); ++i) {
    JoinInput& input = request.inputs[i];
    input.selection = selection(i, renderer);
    std::string definitions = plan_.inputs[i].definitions;
    if (!pair_condition.empty()) {
      input.selection.outputs += std::string(", ") + kRowIdColumn + " AS " + pair_column(i);
      definitions += ", " + pair_column(i) + " bigint";
    }
    const std::string number = std::to_string(i);
    shares.push_back("geoshard_node.share($2, " + number + ") i" + number + "(" + definitions +
                     ")");
    const bool is_fetched = i != plan_.anchor && route_.index(i).front().node != kEveryNode;
    if (is_fetched && was_written(input.table)) relay(i, bindings_.shipments[i]);
    if (bindings_.shipments.contains(i)) input.stash = new_stash();
  }
  const std::string query = select(
      renderer, [&](int input) { return shares[input]; }, pair_condition);
  const std::string view = encode_view(bindings_.snapshot);
  const std::string encoded = request.encode();

  NodeGroup group(targets);
  for (const auto& [input, shipment] : bindings_.shipments) {
    group.stash_everywhere(request.inputs[input].stash, shipment.batches,
                           NodeGroup::Contents::kRows);
  }
  if (rtree != nullptr) rtree->deal(group);
  for (size_t i = 0; i < targets.size(); ++i)
    streams_.push_back(group.run(i, query, view, encoded));
}

}  // namespace geoshard::proxy
