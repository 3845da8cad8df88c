// The executor's callbacks for the plan node, and its EXPLAIN output.

#include <array>

#include "node_functions/join/executor.hpp"

extern "C" {
#include <commands/explain.h>
#include <utils/ruleutils.h>
}

namespace geoshard::node {
namespace {

struct SpatialJoinState {
  CustomScanState custom;
  JoinExecutor* executor;
};

JoinExecutor& executor_of(void* node) { return *static_cast<SpatialJoinState*>(node)->executor; }

TupleTableSlot* next_tuple(PlanState* node) SERVER_STYLE { return executor_of(node).next(); }

void begin(CustomScanState* node, EState* estate, int flags) SERVER_STYLE {
  const int child_flags = flags & ~(EXEC_FLAG_BACKWARD | EXEC_FLAG_MARK);
  for (auto* child : pg::each<Plan>(castNode(CustomScan, node->ss.ps.plan)->custom_plans)) {
    node->custom_ps = lappend(node->custom_ps, ExecInitNode(child, estate, child_flags));
  }
  reinterpret_cast<SpatialJoinState*>(node)->executor =
      pg::entry([&] { return pg::make_owned<JoinExecutor>(estate->es_query_cxt, node); });
  // This spares each row a call. The executor checks for interrupts as it fetches results.
  node->ss.ps.ExecProcNode = next_tuple;
}

TupleTableSlot* execute(CustomScanState* node) SERVER_STYLE { return executor_of(node).next(); }

void end(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { executor_of(node).end_scan(); });
  for (auto* child : pg::each<PlanState>(node->custom_ps)) ExecEndNode(child);
}

void rescan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { executor_of(node).rescan(); });
}

Size estimate_shared_memory(CustomScanState* /*node*/, ParallelContext* context) {
  return Team::size_for(context);
}

void create_team(CustomScanState* node, ParallelContext* context, void* memory) SERVER_STYLE {
  // Without a segment there will be no workers.
  if (context->seg != nullptr) executor_of(node).join_team(Team::create(memory, context));
}

void reset_team(CustomScanState* node, ParallelContext* /*context*/,
                void* /*memory*/) SERVER_STYLE {
  Team* team = executor_of(node).team();
  if (team == nullptr) return;
  pg::entry([&] { executor_of(node).end_scan(); });
  team->reset(node->ss.ps.state->es_query_dsa);
}

void join_team(CustomScanState* node, shm_toc* /*toc*/, void* memory) SERVER_STYLE {
  auto* team = static_cast<Team*>(memory);
  team->attach_worker();
  executor_of(node).join_team(team);
}

void shut_down(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { executor_of(node).leave_team(); });
}

void explain(CustomScanState* node, List* ancestors, ExplainState* output) SERVER_STYLE {
  constexpr std::array kKindNames{"Inner", "Left", "Right",      "Full",
                                  "Semi",  "Anti", "Right Semi", "Right Anti"};
  const JoinPlan& plan = executor_of(node).plan();
  List* context = set_deparse_context_plan(output->deparse_cxt, node->ss.ps.plan, ancestors);
  const auto show = [&](const char* label, Expr* expression) {
    ExplainPropertyText(label, deparse_expression(pg::as_node(expression), context, true, false),
                        output);
  };
  ExplainPropertyText("Join Type", kKindNames[static_cast<size_t>(plan.kind)], output);
  show("Spatial Cond", plan.clause);
  if (List* others = list_concat_copy(plan.guards, plan.filters)) {
    show("Join Filter", make_ands_explicit(others));
  }
  if (node->ss.ps.plan->parallel_aware)
    ExplainPropertyBool("Shared Build", plan.shares_build, output);
  if (!output->analyze) return;

  const JoinStatistics& statistics = executor_of(node).statistics();
  const auto show_size = [&](const char* label, uint64_t bytes) {
    ExplainPropertyUInteger(label, "kB", (bytes + 1023) / 1024, output);
  };
  ExplainPropertyUInteger("Candidate Pairs", nullptr, statistics.candidate_pairs, output);
  ExplainPropertyUInteger("Matches", nullptr, statistics.matches, output);
  ExplainPropertyUInteger("Pairs Left to PostGIS", nullptr, statistics.left_to_postgis, output);
  ExplainPropertyUInteger("Probe Batches", nullptr, statistics.batches, output);
  ExplainPropertyUInteger("Partitions", nullptr, statistics.partitions, output);
  show_size("Peak Memory Usage", statistics.peak_memory_bytes);
  if (statistics.spilled_bytes > 0 || output->format != EXPLAIN_FORMAT_TEXT) {
    show_size("Disk Usage", statistics.spilled_bytes);
  }
}

const CustomExecMethods kExecMethods{.CustomName = kSpatialJoinName,
                                     .BeginCustomScan = begin,
                                     .ExecCustomScan = execute,
                                     .EndCustomScan = end,
                                     .ReScanCustomScan = rescan,
                                     .EstimateDSMCustomScan = estimate_shared_memory,
                                     .InitializeDSMCustomScan = create_team,
                                     .ReInitializeDSMCustomScan = reset_team,
                                     .InitializeWorkerCustomScan = join_team,
                                     .ShutdownCustomScan = shut_down,
                                     .ExplainCustomScan = explain};

Node* create_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<SpatialJoinState>();
  NodeSetTag(state, T_CustomScanState);
  state->custom.methods = &kExecMethods;
  return pg::as_node(state);
}

}  // namespace

const CustomScanMethods kSpatialJoinScanMethods{.CustomName = kSpatialJoinName,
                                                .CreateCustomScanState = create_state};

}  // namespace geoshard::node
