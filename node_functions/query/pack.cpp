#include "node_functions/query/pack.hpp"

#include <chrono>
#include <ctime>

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "node_functions/join/counters.hpp"
#include "node_functions/query/large_messages.hpp"
#include "node_functions/query/own_function.hpp"
#include "node_functions/query/share.hpp"
#include "node_functions/query/stash.hpp"
#include "node_functions/query/top_filter.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <executor/executor.h>
#include <nodes/extensible.h>
#include <optimizer/planner.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

/// The first rows should not wait for a whole batch of a slow query.
constexpr size_t kFirstBatchSize = size_t{8} * 1024;

planner_hook_type next_planner = nullptr;
ExecutorStart_hook_type next_executor_start = nullptr;

class Stopwatch {
 public:
  void add_to(NodeStatistics& statistics) const {
    const std::chrono::duration<double, std::milli> elapsed = Clock::now() - start_;
    statistics.own.elapsed_ms += elapsed.count();
    statistics.own.cpu_ms += static_cast<double>(std::clock() - cpu_start_) * 1e3 / CLOCKS_PER_SEC;
  }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
  std::clock_t cpu_start_ = std::clock();
};

class Packer {
 public:
  explicit Packer(PlanState* source)
      : source_(source), encoder_(output_types(source)), columns_(column_count(source)) {}

  /// Empty after the last. It both throws and longjmps, so it is for pg::entry to call directly.
  std::string_view next_batch(MemoryContext scratch) {
    if (is_finished_) return {};
    while (encoder_.size() < batch_size_) {
      TupleTableSlot* row = ExecProcNode(source_);
      if (TupIsNull(row)) return last_batch();
      slot_getsomeattrs(row, columns_);
      const pg::ContextScope scope(scratch);
      encoder_.add(row->tts_values, row->tts_isnull);
    }
    batch_size_ = std::min(batch_size_ * 4, pg::kBatchSize);
    count_batch();
    return encoder_.finish();
  }

 private:
  static int column_count(const PlanState* source) {
    return ExecCleanTargetListLength(source->plan->targetlist);
  }

  static std::vector<Oid> output_types(PlanState* source) {
    std::vector<Oid> types = pg::column_types(ExecGetResultType(source));
    types.resize(column_count(source));
    return types;
  }

  void count_batch() {
    query_statistics().own.rows_sent += encoder_.rows();
    query_statistics().own.bytes_sent += encoder_.size();
  }

  std::string_view last_batch() {
    is_finished_ = true;
    ExecShutdownNode(source_);
    count_batch();
    NodeStatistics statistics = std::exchange(query_statistics(), {});
    statistics.own.candidate_pairs = join_counters().candidate_pairs - before_.candidate_pairs;
    statistics.own.matches = join_counters().matches - before_.matches;
    statistics.own.bytes_spilled = join_counters().spilled_bytes - before_.spilled_bytes;
    stopwatch_.add_to(statistics);
    return encoder_.finish(statistics.encode());
  }

  PlanState* source_;
  pg::RowEncoder encoder_;
  int columns_;
  size_t batch_size_ = kFirstBatchSize;
  bool is_finished_ = false;
  JoinCounters before_ = join_counters();
  Stopwatch stopwatch_;
};

struct PackState {
  CustomScanState scan;
  Packer* packer;
};

void begin_pack(CustomScanState* node, EState* estate, int flags) SERVER_STYLE {
  send_large_messages_whole();
  outerPlanState(node) = ExecInitNode(outerPlan(node->ss.ps.plan), estate, flags);
  reinterpret_cast<PackState*>(node)->packer =
      pg::entry([&] { return pg::make_owned<Packer>(estate->es_query_cxt, outerPlanState(node)); });
}

TupleTableSlot* next_pack(CustomScanState* node) SERVER_STYLE {
  TupleTableSlot* slot = ExecClearTuple(node->ss.ps.ps_ResultTupleSlot);
  MemoryContext scratch = node->ss.ps.ps_ExprContext->ecxt_per_tuple_memory;
  MemoryContextReset(scratch);
  const std::string_view batch =
      pg::entry([&] { return reinterpret_cast<PackState*>(node)->packer->next_batch(scratch); });
  if (batch.empty()) return nullptr;

  auto* value = static_cast<bytea*>(MemoryContextAlloc(scratch, VARHDRSZ + batch.size()));
  SET_VARSIZE(value, VARHDRSZ + batch.size());
  batch.copy(VARDATA(value), batch.size());
  slot->tts_values[0] = PointerGetDatum(value);
  slot->tts_isnull[0] = false;
  return ExecStoreVirtualTuple(slot);
}

void end_pack(CustomScanState* node) SERVER_STYLE {
  ExecEndNode(outerPlanState(node));
  drop_stashes();
}

void rescan_pack(CustomScanState* /*node*/) SERVER_STYLE {
  ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
          errmsg("packed rows cannot be read again"));
}

const CustomExecMethods kPackExecution{.CustomName = "GeoshardPack",
                                       .BeginCustomScan = begin_pack,
                                       .ExecCustomScan = next_pack,
                                       .EndCustomScan = end_pack,
                                       .ReScanCustomScan = rescan_pack};

Node* create_pack_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<PackState>();
  NodeSetTag(state, T_CustomScanState);
  state->scan.methods = &kPackExecution;
  return pg::as_node(state);
}

const CustomScanMethods kPackPlan{"GeoshardPack", create_pack_state};

/// The call, if the query has exactly the form in the header.
FuncExpr* pack_call(const Query* query) SERVER_STYLE {
  if (query->commandType != CMD_SELECT || list_length(query->targetList) != 1 ||
      list_length(query->rtable) != 1 ||
      linitial_node(RangeTblEntry, query->rtable)->rtekind != RTE_SUBQUERY ||
      query->jointree->quals != nullptr || query->havingQual != nullptr || query->cteList != NIL ||
      query->limitCount != nullptr || query->limitOffset != nullptr) {
    return nullptr;
  }
  FuncExpr* call = as_call_of(linitial_node(TargetEntry, query->targetList)->expr, "pack");
  const bool packs_whole_row = call != nullptr && IsA(linitial(call->args), Var) &&
                               linitial_node(Var, call->args)->varattno == InvalidAttrNumber;
  return packs_whole_row ? call : nullptr;
}

Plan* pack_above(Plan* source, Node* view) SERVER_STYLE {
  CustomScan* pack = makeNode(CustomScan);
  Plan& plan = pack->scan.plan;
  plan.startup_cost = source->startup_cost;
  plan.total_cost = source->total_cost;
  plan.plan_rows = 1;
  plan.plan_node_id = -1;
  plan.lefttree = source;
  plan.targetlist = list_make1(makeTargetEntry(pg::as_expr(makeNullConst(BYTEAOID, -1, InvalidOid)),
                                               1, pstrdup("pack"), false));
  pack->custom_exprs = list_make1(view);
  pack->methods = &kPackPlan;
  return &plan;
}

PlannedStmt* plan_query(Query* query, const char* text, int options,
                        ParamListInfo parameters) SERVER_STYLE {
  const auto planner = next_planner != nullptr ? next_planner : standard_planner;
  const FuncExpr* call = pack_call(query);
  if (call == nullptr) return planner(query, text, options, parameters);

  const Stopwatch stopwatch;
  query_statistics() = {};
  Query* inner = linitial_node(RangeTblEntry, query->rtable)->subquery;
  auto* view = static_cast<Node*>(lsecond(call->args));
  expand_shares(inner, view, parameters);
  PlannedStmt* statement = planner(inner, text, options, parameters);
  add_top_filter(statement->planTree);
  statement->planTree = pack_above(statement->planTree, view);
  // The plan cache compares costs, and would go on planning for the sake of a better estimate.
  if (parameters == nullptr && list_length(call->args) > 2 &&
      DatumGetBool(constant_argument(lthird(call->args), nullptr))) {
    statement->planTree->total_cost = 0;
  }
  statement->canSetTag = query->canSetTag;
  statement->queryId = query->queryId;
  statement->stmt_location = query->stmt_location;
  statement->stmt_len = query->stmt_len;
  stopwatch.add_to(query_statistics());
  return statement;
}

void start_executor(QueryDesc* query, int flags) SERVER_STYLE {
  const Plan* top = query->plannedstmt->planTree;
  const bool is_packed = IsA(top, CustomScan) && castNode(CustomScan, top)->methods == &kPackPlan;
  if (is_packed) {
    const Datum view =
        constant_argument(linitial(castNode(CustomScan, top)->custom_exprs), query->params);
    Snapshot snapshot =
        RegisterSnapshot(pg::entry([&] { return snapshot_for_view(pg::varlena_bytes(view)); }));
    UnregisterSnapshot(std::exchange(query->snapshot, snapshot));
    PushActiveSnapshot(snapshot);
  }
  (next_executor_start != nullptr ? next_executor_start : standard_ExecutorStart)(query, flags);
  if (is_packed) PopActiveSnapshot();
}

}  // namespace

NodeStatistics& query_statistics() {
  static NodeStatistics statistics;
  return statistics;
}

void install_pack_hooks() SERVER_STYLE {
  RegisterCustomScanMethods(&kPackPlan);
  install_top_filter();
  next_planner = std::exchange(planner_hook, plan_query);
  next_executor_start = std::exchange(ExecutorStart_hook, start_executor);
}

}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_node_pack) { geoshard::node::refuse_direct_call("pack"); }
