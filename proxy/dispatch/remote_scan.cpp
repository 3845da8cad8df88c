#include "proxy/dispatch/remote_scan.hpp"

#include "extension/pg/postgis.hpp"
#include "proxy/dispatch/duplicates.hpp"
#include "proxy/dispatch/explain.hpp"
#include "proxy/dispatch/recheck.hpp"
#include "proxy/dispatch/shipping.hpp"

extern "C" {
#include <access/htup_details.h>
#include <executor/executor.h>
#include <funcapi.h>
#include <optimizer/clauses.h>
#include <optimizer/optimizer.h>
#include <utils/snapmgr.h>
#include <utils/typcache.h>
}

namespace geoshard::proxy {
namespace {

/// Everything that a rescan throws away.
struct Run {
  RemotePlan plan;
  Bindings bindings;
  std::optional<Dispatch> dispatch;
  std::unique_ptr<RowSource> rows;
};

class RemoteScan {
 public:
  RemoteScan(CustomScanState* node, const RemotePlan& plan, List* expressions)
      : node_(node), plan_(plan), expressions_(expressions) {
    for (const PlanOutput& output : plan_.outputs) wanted_.push_back(output.is_required);
    pg::call([&] {
      mark_used_columns();
      wire_columns_ = describe_wire();
      run_memory_ =
          AllocSetContextCreate(CurrentMemoryContext, "geoshard run", ALLOCSET_DEFAULT_SIZES);
    });
  }

  /// In the form of the plan's outputs.
  TupleTableSlot* next() {
    if (!run_ && !pg::call([&] { return is_gate_open(); })) return nullptr;
    if (!run_) start();
    return run_->rows->next();
  }

  void fill(TupleTableSlot* scan, const TupleTableSlot* wire) const SERVER_STYLE {
    ExecClearTuple(scan);
    for (int i = 0; i < plan_.columns.size(); ++i) {
      const ScanColumn& column = plan_.columns[i];
      const int first = column.first_output;
      scan->tts_values[i] = wire->tts_values[first];
      scan->tts_isnull[i] = wire->tts_isnull[first];
      if (!OidIsValid(column.row_type) || scan->tts_isnull[i]) continue;
      MemoryContext previous =
          MemoryContextSwitchTo(node_->ss.ps.ps_ExprContext->ecxt_per_tuple_memory);
      TupleDesc fields = lookup_rowtype_tupdesc(column.row_type, -1);
      scan->tts_values[i] = HeapTupleGetDatum(
          heap_form_tuple(fields, wire->tts_values + first + 1, wire->tts_isnull + first + 1));
      ReleaseTupleDesc(fields);
      MemoryContextSwitchTo(previous);
    }
    ExecStoreVirtualTuple(scan);
  }

  void stop() {
    if (!run_) return;
    if (run_->rows) run_->rows->release();
    if (run_->dispatch) {
      for (NodeStream& stream : run_->dispatch->streams()) stream.abandon();
    }
    totals_ = totals();
    run_.reset();
    pg::call(MemoryContextReset, run_memory_);
  }

  void explain(ExplainState* out) {
    const RunTotals so_far = totals();
    if (!run_) prepare(false);
    explain_dispatch(plan_, *run_->dispatch, so_far, out);
  }

 private:
  /// Only now is it known which of the columns that the planner offered ended up being used.
  void mark_used_columns() SERVER_STYLE {
    const Plan* plan = node_->ss.ps.plan;
    for (const auto* var :
         pg::each<Var>(pull_var_clause(pg::as_node(list_make2(plan->targetlist, plan->qual)), 0))) {
      const ScanColumn& column = plan_.columns[var->varattno - 1];
      std::fill_n(wanted_.begin() + column.first_output, column.output_count, true);
    }
  }

  [[nodiscard]] TupleDesc describe_wire() const SERVER_STYLE {
    TupleDesc columns = CreateTemplateTupleDesc(plan_.outputs.size());
    for (int i = 0; i < plan_.outputs.size(); ++i) {
      TupleDescInitEntry(columns, static_cast<AttrNumber>(i + 1), nullptr, plan_.outputs[i].type,
                         -1, 0);
    }
    return columns;
  }

  [[nodiscard]] Value evaluate(ExprState* expression, bool is_running) const SERVER_STYLE {
    const Node* tree = pg::as_node(expression->expr);
    const bool is_supplied = pull_paramids(expression->expr) != nullptr;
    Value value{
        .type = exprType(tree), .is_known = is_running || !is_supplied, .is_private = is_supplied};
    if (value.is_known) {
      value.datum = ExecEvalExpr(expression, node_->ss.ps.ps_ExprContext, &value.is_null);
    }
    return value;
  }

  [[nodiscard]] bool is_gate_open() const SERVER_STYLE {
    if (plan_.gate == kNone) return true;
    bool is_null = false;
    const Datum is_open =
        ExecEvalExprSwitchContext(static_cast<ExprState*>(list_nth(expressions_, plan_.gate)),
                                  node_->ss.ps.ps_ExprContext, &is_null);
    return !is_null && DatumGetBool(is_open);
  }

  void prepare(bool is_running, Snapshot latest = nullptr) {
    const pg::ContextScope scope(run_memory_);
    const EState* executor = node_->ss.ps.state;
    Bindings& bindings = run_.emplace().bindings;
    bindings.snapshot = executor->es_snapshot;
    for (auto* expression : pg::each<ExprState>(expressions_)) {
      bindings.values.push_back(pg::call([&] { return evaluate(expression, is_running); }));
    }
    for (int i = 0; is_running && i < plan_.inputs.size(); ++i) {
      const PlanInput& input = plan_.inputs[i];
      if (input.child == kNone) continue;
      collect_shipment(static_cast<PlanState*>(list_nth(node_->custom_ps, input.child)),
                       input.child_geometry, bindings.shipments[i]);
    }
    run_->plan = plan_;
    if (latest != nullptr) {
      const int first = bms_next_member(castNode(CustomScan, node_->ss.ps.plan)->custom_relids, -1);
      run_->plan = bind_recheck(plan_, first, *executor->es_epq_active, latest, bindings);
    }
    run_->dispatch.emplace(run_->plan, bindings, wanted_);
  }

  void start() {
    const bool is_recheck = node_->ss.ps.state->es_epq_active != nullptr;
    Snapshot latest =
        is_recheck ? pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); }) : nullptr;
    prepare(true, latest);
    const pg::ContextScope scope(run_memory_);
    Dispatch& dispatch = *run_->dispatch;
    dispatch.start();
    if (is_recheck) pg::call(UnregisterSnapshot, latest);
    run_->rows = rows_of(dispatch, plan_, wire_columns_);
    if (plan_.reconcile == Reconcile::kNothing) return;
    const size_t copies = plan_.reconcile == Reconcile::kEveryNode ? dispatch.streams().size() : 1;
    run_->rows = without_duplicates(std::move(run_->rows), wire_columns_, plan_.identity_count,
                                    static_cast<int64_t>(copies), &totals_.duplicates_removed);
  }

  [[nodiscard]] RunTotals totals() {
    RunTotals all = totals_;
    if (!run_ || !run_->dispatch || node_->ss.ps.instrument == nullptr) return all;
    const auto count = [&](const NodeStream& stream) {
      ++all.queries;
      if (stream.statistics()) all.by_node[stream.node()].add(*stream.statistics());
    };
    if (const auto& rtree = run_->dispatch->strategy().rtree) {
      std::for_each(rtree->filters().begin(), rtree->filters().end(), count);
      all.bytes_shipped += rtree->bytes_shipped();
      all.has_rtree_join = true;
    }
    for (const NodeStream& stream : run_->dispatch->streams()) {
      count(stream);
      if (const auto& cloned = run_->dispatch->route().cloned_join()) {
        all.by_node[stream.node()].own.tasks += cloned->storage.at(stream.node())[0].size();
      }
      for (const auto& [input, shipment] : run_->bindings.shipments) {
        all.bytes_shipped += shipment.batches.bytes();
      }
    }
    return all;
  }

  CustomScanState* node_;
  RemotePlan plan_;
  List* expressions_;
  std::vector<bool> wanted_;
  TupleDesc wire_columns_ = nullptr;
  MemoryContext run_memory_ = nullptr;
  std::optional<Run> run_;
  RunTotals totals_;
};

struct RemoteScanState {
  CustomScanState node;
  RemoteScan* scan;
};

RemoteScan& scan_of(CustomScanState* node) {
  return *reinterpret_cast<RemoteScanState*>(node)->scan;
}

void begin_scan(CustomScanState* node, EState* executor, int flags) SERVER_STYLE {
  const CustomScan* plan = castNode(CustomScan, node->ss.ps.plan);
  for (auto* child : pg::each<Plan>(plan->custom_plans)) {
    node->custom_ps = lappend(node->custom_ps, ExecInitNode(child, executor, flags));
  }
  const RemotePlan remote = decode_plan(plan->custom_private);
  List* expressions = ExecInitExprList(plan->custom_exprs, &node->ss.ps);
  reinterpret_cast<RemoteScanState*>(node)->scan = pg::entry([&] {
    return pg::make_owned<RemoteScan>(executor->es_query_cxt, node, remote, expressions);
  });
}

/// Not ExecScan, which in a recheck would look for the row in the empty shell.
TupleTableSlot* next_row(CustomScanState* node) SERVER_STYLE {
  PlanState& state = node->ss.ps;
  for (;;) {
    CHECK_FOR_INTERRUPTS();
    ResetExprContext(state.ps_ExprContext);
    const TupleTableSlot* wire = pg::entry([&] { return scan_of(node).next(); });
    if (wire == nullptr) return nullptr;
    scan_of(node).fill(node->ss.ss_ScanTupleSlot, wire);
    state.ps_ExprContext->ecxt_scantuple = node->ss.ss_ScanTupleSlot;
    if (ExecQual(state.qual, state.ps_ExprContext)) {
      return state.ps_ProjInfo != nullptr ? ExecProject(state.ps_ProjInfo)
                                          : node->ss.ss_ScanTupleSlot;
    }
    InstrCountFiltered1(node, 1);
  }
}

void end_scan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { scan_of(node).stop(); });
  for (auto* child : pg::each<PlanState>(node->custom_ps)) ExecEndNode(child);
}

void rescan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { scan_of(node).stop(); });
  for (auto* child : pg::each<PlanState>(node->custom_ps)) {
    if (node->ss.ps.chgParam != nullptr) UpdateChangedParamSet(child, node->ss.ps.chgParam);
    if (child->chgParam == nullptr) ExecReScan(child);
  }
}

void explain_scan(CustomScanState* node, List* /*ancestors*/, ExplainState* out) SERVER_STYLE {
  pg::entry([&] { scan_of(node).explain(out); });
}

const CustomExecMethods kExecution{.CustomName = "GeoshardRemote",
                                   .BeginCustomScan = begin_scan,
                                   .ExecCustomScan = next_row,
                                   .EndCustomScan = end_scan,
                                   .ReScanCustomScan = rescan,
                                   .ExplainCustomScan = explain_scan};

Node* create_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<RemoteScanState>();
  NodeSetTag(state, T_CustomScanState);
  state->node.methods = &kExecution;
  return pg::as_node(state);
}

}  // namespace

const CustomScanMethods kRemoteScanMethods{"GeoshardScan", create_state};
const CustomScanMethods kRemoteJoinMethods{"GeoshardJoin", create_state};

}  // namespace geoshard::proxy
