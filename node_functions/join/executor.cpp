#include "node_functions/join/executor.hpp"

extern "C" {
#include <access/sysattr.h>
#include <optimizer/optimizer.h>
}

namespace geoshard::node {
namespace {

MemoryContext make_scratch_context() SERVER_STYLE {
  return AllocSetContextCreate(CurrentMemoryContext, "geoshard join scratch",
                               ALLOCSET_DEFAULT_SIZES);
}

}  // namespace

JoinExecutor::JoinExecutor(CustomScanState* node)
    : node_(node),
      plan_(JoinPlan::stored_in(castNode(CustomScan, node->ss.ps.plan))),
      scratch_(pg::call(make_scratch_context)),
      probe_(static_cast<PlanState*>(linitial(node->custom_ps)), plan_, false, scratch_),
      build_(static_cast<PlanState*>(lsecond(node->custom_ps)), plan_, true, scratch_),
      distance_(pg::call(ExecInitExpr, plan_.distance, &node->ss.ps)),
      use_spheroid_(pg::call(ExecInitExpr, plan_.use_spheroid, &node->ss.ps)) {
  const Selection conditions = select_read_by({plan_.guards, plan_.filters});
  const Selection output = select_output();
  keep_columns(conditions);
  keep_columns(output);
  matcher_.emplace(plan_, &node->ss.ps, make_filler(conditions), scratch_);
  output_ = make_filler(output);

  // The scan tuple stays valid from now on, and only its values change.
  pg::call(ExecStoreAllNullTuple, node->ss.ss_ScanTupleSlot);
  node->ss.ps.ps_ExprContext->ecxt_scantuple = node->ss.ss_ScanTupleSlot;
}

JoinExecutor::Selection JoinExecutor::select_read_by(
    std::initializer_list<List*> expressions) const {
  Bitmapset* read = nullptr;
  for (List* list : expressions) pg::call(pull_varattnos, pg::as_node(list), INDEX_VAR, &read);
  Selection selection{node_->ss.ss_ScanTupleSlot};
  for (int column = 1; column <= list_length(plan_.sources); ++column) {
    const bool is_read = pg::call(bms_is_member, column - FirstLowInvalidHeapAttributeNumber, read);
    selection.columns.push_back(is_read ? column : 0);
  }
  return selection;
}

/// A result that consists of plain columns is written in place, with no projection.
JoinExecutor::Selection JoinExecutor::select_output() const {
  const Plan* plan = node_->ss.ps.plan;
  Selection direct{node_->ss.ps.ps_ResultTupleSlot};
  for (const auto* entry : pg::each<TargetEntry>(plan->targetlist)) {
    if (IsA(entry->expr, Var)) direct.columns.push_back(castNode(Var, entry->expr)->varattno);
  }
  const bool is_plain = static_cast<int>(direct.columns.size()) == list_length(plan->targetlist);
  return is_plain && plan->qual == NIL ? direct : select_read_by({plan->targetlist, plan->qual});
}

void JoinExecutor::keep_columns(const Selection& selection) {
  for (const int column : selection.columns) {
    if (column == 0) continue;
    const int source = list_nth_int(plan_.sources, column - 1);
    (source > 0 ? probe_ : build_).keep_column(std::abs(source));
  }
}

SlotFiller JoinExecutor::make_filler(const Selection& selection) const {
  SlotFiller filler{selection.slot};
  for (int target = 0; target < static_cast<int>(selection.columns.size()); ++target) {
    if (selection.columns[target] == 0) continue;
    const int source = list_nth_int(plan_.sources, selection.columns[target] - 1);
    if (source > 0) {
      filler.probe.add(probe_.locate(source, target));
    } else {
      filler.build.add(build_.locate(-source, target));
    }
  }
  return filler;
}

TupleTableSlot* JoinExecutor::next() SERVER_STYLE {
  PlanState* state = &node_->ss.ps;
  TupleTableSlot* slot = output_.slot;
  for (;;) {
    if (next_result_ == results_end_ && !pg::entry([this] { return fetch_results(); })) {
      return nullptr;
    }
    // The parent may have materialised the last tuple.
    if (TTS_SHOULDFREE(slot)) ExecClearTuple(slot);
    const RowPair& pair = *next_result_++;
    output_.fill(pair.build, pair.probe);
    slot->tts_flags &= ~TTS_FLAG_EMPTY;
    slot->tts_nvalid = static_cast<AttrNumber>(slot->tts_tupleDescriptor->natts);
    if (slot == state->ps_ResultTupleSlot) return slot;

    ResetExprContext(state->ps_ExprContext);
    if (ExecQual(state->qual, state->ps_ExprContext)) {
      return state->ps_ProjInfo != nullptr ? ExecProject(state->ps_ProjInfo) : slot;
    }
    InstrCountFiltered1(state, 1);
  }
}

bool JoinExecutor::fetch_results() {
  pg::check_for_interrupts();
  if (!is_started_) start_scan();
  const std::span<const RowPair> results = scan_->advance();
  next_result_ = results.data();
  results_end_ = next_result_ + results.size();
  publish_counters();
  return !results.empty();
}

Constants JoinExecutor::evaluate_constants() SERVER_STYLE {
  Constants constants;
  const auto evaluate = [&](ExprState* expression) {
    bool is_null = false;
    const Datum value =
        ExecEvalExprSwitchContext(expression, node_->ss.ps.ps_ExprContext, &is_null);
    constants.any_is_null |= is_null;
    return is_null ? 0 : value;
  };
  if (distance_ != nullptr) constants.distance = DatumGetFloat8(evaluate(distance_));
  if (use_spheroid_ != nullptr) constants.use_spheroid = DatumGetBool(evaluate(use_spheroid_));
  return constants;
}

void JoinExecutor::start_scan() {
  const Constants constants = pg::call([this] { return evaluate_constants(); });
  PlanState* build_child = build_.child();
  probe_.start(constants);
  is_started_ = true;
  if (scan_ && scan_->can_restart() && build_child->chgParam == nullptr &&
      constants == constants_) {
    scan_->restart();
    return;
  }
  // A child whose parameters have changed rescans itself.
  if (build_is_used_ && build_child->chgParam == nullptr) pg::call(ExecReScan, build_child);
  build_is_used_ = true;
  constants_ = constants;
  build_.start(constants);
  matcher_->start(constants);
  scan_.emplace(JoinScan::Setting{plan_.kind, build_, probe_, *matcher_, statistics_, scratch_,
                                  plan_.shares_build ? team_ : nullptr,
                                  node_->ss.ps.state->es_query_dsa});
}

void JoinExecutor::rescan() {
  PlanState* state = &node_->ss.ps;
  pg::call([&] {
    for (auto* child : pg::each<PlanState>(node_->custom_ps)) {
      if (state->chgParam != nullptr) UpdateChangedParamSet(child, state->chgParam);
    }
    if (probe_.child()->chgParam == nullptr) ExecReScan(probe_.child());
  });
  if (scan_ && !scan_->can_restart()) end_scan();
  is_started_ = false;
  next_result_ = results_end_ = nullptr;
}

void JoinExecutor::end_scan() {
  if (scan_) scan_->close_files();
  scan_.reset();
  is_started_ = false;
  next_result_ = results_end_ = nullptr;
}

void JoinExecutor::leave_team() {
  if (team_ == nullptr) return;
  end_scan();
  Team* team = std::exchange(team_, nullptr);
  if (IsParallelWorker()) {
    pg::call([&] { team->add_statistics(statistics_); });
  } else {
    statistics_.add(pg::call([&] { return team->take_statistics(); }));
    publish_counters();
  }
}

void JoinExecutor::publish_counters() {
  join_counters().candidate_pairs += statistics_.candidate_pairs - published_.candidate_pairs;
  join_counters().matches += statistics_.matches - published_.matches;
  join_counters().spilled_bytes += statistics_.spilled_bytes - published_.spilled_bytes;
  published_ = {statistics_.candidate_pairs, statistics_.matches, statistics_.spilled_bytes};
}

}  // namespace geoshard::node
