#include "proxy/dispatch/explain.hpp"

namespace geoshard::proxy {
namespace {

/// One line of "name=value" pairs in the text format, and a group of properties in the others.
class Entry {
 public:
  Entry(const char* kind, const char* name, ExplainState* out) SERVER_STYLE : kind_(kind),
                                                                              out_(out) {
    ExplainOpenGroup(kind, nullptr, true, out);
    if (is_text()) {
      appendStringInfoSpaces(out->str, out->indent * 2);
      appendStringInfo(out->str, "%s %s:", kind, name);
    } else {
      ExplainPropertyText(kind, name, out);
    }
  }

  void text(const char* label, const char* value) SERVER_STYLE {
    is_text() ? pair(label, value) : ExplainPropertyText(label, value, out_);
  }
  void count(const char* label, uint64_t value) SERVER_STYLE {
    is_text() ? pair(label, psprintf(UINT64_FORMAT, value))
              : ExplainPropertyUInteger(label, nullptr, value, out_);
  }
  void time(const char* label, double ms) SERVER_STYLE {
    is_text() ? pair(label, psprintf("%.3f", ms)) : ExplainPropertyFloat(label, "ms", ms, 3, out_);
  }

  void close() SERVER_STYLE {
    if (is_text()) appendStringInfoChar(out_->str, '\n');
    ExplainCloseGroup(kind_, nullptr, true, out_);
  }

 private:
  [[nodiscard]] bool is_text() const { return out_->format == EXPLAIN_FORMAT_TEXT; }

  void pair(const char* label, const char* value) SERVER_STYLE {
    appendStringInfoString(out_->str, std::exchange(is_first_, false) ? " " : ", ");
    for (; *label != '\0'; ++label)
      appendStringInfoChar(out_->str, static_cast<char>(pg_ascii_tolower(*label)));
    appendStringInfo(out_->str, "=%s", value);
  }

  const char* kind_;
  ExplainState* out_;
  bool is_first_ = true;
};

const char* placement(const RemotePlan& plan, int input, Dispatch& dispatch) {
  Route& route = dispatch.route();
  if (plan.inputs[input].child != kNone) return "shipped";
  if (route.index(input).front().node == kEveryNode) return "replicated";
  if (route.cloned_join()) return "cloned";
  if (route.request().inputs[input].stash != 0) return "relayed";
  if (const auto& rtree = dispatch.strategy().rtree) {
    if (input == plan.anchor && rtree->request().is_anchor_pinned) return "in place";
    return input != plan.anchor && rtree->request().partner.is_preserved ? "broadcast"
                                                                         : "fetched by pair";
  }
  if (input == plan.anchor) return route.request().reassigned.empty() ? "in place" : "reassigned";
  return route.shares().inputs[input].region ? "fetched by region" : "broadcast";
}

void explain_inputs(const RemotePlan& plan, Dispatch& dispatch, ExplainState* out) {
  Route& route = dispatch.route();
  pg::call(ExplainOpenGroup, "Inputs", "Inputs", false, out);
  for (int i = 0; i < plan.inputs.size(); ++i) {
    const char* how = placement(plan, i, dispatch);
    const size_t used = route.cloned_join() ? route.cloned_join()->cells
                                            : route.shares().inputs[i].fragments.size();
    pg::call([&] {
      Entry entry("Input", plan.inputs[i].label, out);
      entry.text("Placement", how);
      if (plan.inputs[i].child == kNone) {
        entry.count("Fragments", used);
        entry.count("Skipped", route.index(i).size() - used);
      }
      entry.close();
    });
  }
  pg::call(ExplainCloseGroup, "Inputs", "Inputs", false, out);
}

void explain_strategy(const Strategy& strategy, ExplainState* out) SERVER_STYLE {
  ExplainPropertyText("Join Strategy", strategy.rtree ? "rtree" : "fragments", out);
  if (strategy.obstacle != nullptr) ExplainPropertyText("Not by R-Tree", strategy.obstacle, out);
  if (strategy.costs && out->costs) {
    ExplainPropertyFloat("Estimate by Fragments", "ms", strategy.costs->fragments_ms, 1, out);
    ExplainPropertyFloat("Estimate by R-Tree", "ms", strategy.costs->rtree_ms, 1, out);
  }
  if (strategy.rtree) {
    ExplainPropertyInteger("Refine Heuristic", nullptr, strategy.rtree->request().heuristic, out);
    ExplainPropertyUInteger("Stale Parts", nullptr, strategy.rtree->stale_parts(), out);
  }
}

void explain_node(const char* name, const NodeStatistics::Counters& own, double serving_ms,
                  bool is_join, bool is_rtree_join, ExplainState* out) SERVER_STYLE {
  Entry entry("Node", name, out);
  if (out->timing) {
    entry.time("Time", own.elapsed_ms);
    entry.time("CPU Time", own.cpu_ms + serving_ms);
  }
  entry.count("Rows", own.rows_sent);
  entry.count("Bytes", own.bytes_sent);
  if (is_join) {
    entry.count("Tasks", own.tasks);
    if (is_rtree_join) {
      entry.count("Filter Load", own.filter_load);
      entry.count("Pairs Found", own.pairs_found);
      entry.count("Pairs Assigned", own.pairs_assigned);
      entry.count("Refinement Load", own.refinement_load);
    }
    entry.count("Rows Fetched", own.rows_fetched);
    entry.count("Bytes Fetched", own.bytes_fetched);
    entry.count("Candidate Pairs", own.candidate_pairs);
    entry.count("Matches", own.matches);
    if (own.bytes_spilled > 0 || out->format != EXPLAIN_FORMAT_TEXT) {
      entry.count("Bytes Spilled", own.bytes_spilled);
    }
  }
  entry.close();
}

void explain_totals(const RemotePlan& plan, const RunTotals& totals,
                    std::map<NodeId, std::string>& names, ExplainState* out) {
  const bool is_join = plan.inputs.size() > 1;
  std::map<std::string, std::pair<NodeStatistics::Counters, double>> work;
  for (const auto& [node, statistics] : totals.by_node) {
    work[names[node]].first = statistics.own;
    for (const auto& [peer, cpu_ms] : statistics.peer_cpu_ms) work[peer].second += cpu_ms;
  }
  pg::call([&] {
    ExplainPropertyUInteger("Remote Queries", nullptr, totals.queries, out);
    if (totals.bytes_shipped > 0)
      ExplainPropertyUInteger("Bytes Shipped", nullptr, totals.bytes_shipped, out);
    if (is_join)
      ExplainPropertyUInteger("Duplicates Removed", nullptr, totals.duplicates_removed, out);
    ExplainOpenGroup("Node Statistics", "Node Statistics", false, out);
    for (const auto& [name, done] : work)
      explain_node(name.c_str(), done.first, done.second, is_join, totals.has_rtree_join, out);
    ExplainCloseGroup("Node Statistics", "Node Statistics", false, out);
  });
}

}  // namespace

void explain_dispatch(const RemotePlan& plan, Dispatch& dispatch, const RunTotals& totals,
                      ExplainState* out) {
  std::map<NodeId, std::string> names;
  for (Member& node : read_nodes()) names[node.id] = std::move(node.name);
  List* nodes = NIL;
  for (const NodeId node : dispatch.nodes()) nodes = pg::call(lappend, nodes, names[node].data());
  if (nodes == NIL) {
    nodes = pg::call([&] { return list_make1(pstrdup(plan.anchor == kNone ? "any" : "none")); });
  }
  const auto& cloned = dispatch.route().cloned_join();
  const size_t tasks = cloned ? cloned->cells : dispatch.route().shares().tasks;
  const std::string steps =
      plan.steps + std::string(dispatch.visits_nearest_first() ? ", nearest first" : "");

  const bool is_join = plan.inputs.size() > 1;
  if (is_join) pg::call(explain_strategy, dispatch.strategy(), out);
  pg::call(ExplainPropertyText, "On the Nodes", steps.c_str(), out);
  explain_inputs(plan, dispatch, out);
  if (is_join && !dispatch.strategy().rtree)
    pg::call(ExplainPropertyUInteger, "Tasks", nullptr, tasks, out);
  pg::call(ExplainPropertyList, "Nodes", nodes, out);
  if (out->verbose) pg::call(ExplainPropertyText, "Remote SQL", dispatch.describe().c_str(), out);
  if (out->analyze) explain_totals(plan, totals, names, out);
}

}  // namespace geoshard::proxy
