#include "proxy/write/modify.hpp"

#include <algorithm>

#include "extension/pg/row_identity.hpp"
#include "extension/pg/tree_walk.hpp"
#include "proxy/write/table_writer.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/pg_trigger.h>
#include <executor/executor.h>
#include <parser/parsetree.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr const char* kOldRowColumn = "geoshard_old_row";

[[noreturn]] void fail_to_serialize(TM_Result result) SERVER_STYLE {
  ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
          errmsg("could not serialize access due to concurrent %s",
                 result == TM_Deleted ? "delete" : "update"));
}

class Modify {
 public:
  explicit Modify(ModifyTableState* node) SERVER_STYLE;

  /// The next row of RETURNING, or null at the end.
  TupleTableSlot* run() SERVER_STYLE;
  void close() SERVER_STYLE;

 private:
  // Each returns the row that RETURNING sees, or null if it has changed none.
  TupleTableSlot* insert() SERVER_STYLE;
  TupleTableSlot* insert_or_resolve(const Position& position) SERVER_STYLE;
  TupleTableSlot* resolve_conflict() SERVER_STYLE;
  TupleTableSlot* update() SERVER_STYLE;
  TupleTableSlot* remove() SERVER_STYLE;

  void find_target() SERVER_STYLE;
  void read_versions(TupleTableSlot* planned) SERVER_STYLE;
  bool lock_target(LockTupleMode mode) SERVER_STYLE;
  bool can_follow(TM_Result result, const TM_FailureData& failure) const SERVER_STYLE;
  bool lock_conflict(ItemPointer tid) SERVER_STYLE;
  void check_conflict_visible() SERVER_STYLE;
  bool fire_before_update(TupleTableSlot* old_row, TupleTableSlot* row) SERVER_STYLE;
  TupleTableSlot* accept(TupleTableSlot* row) SERVER_STYLE;
  TupleTableSlot* project_returning(TupleTableSlot* row) SERVER_STYLE;
  void fire_before_statement() SERVER_STYLE;
  void fire_after_statement() SERVER_STYLE;

  [[nodiscard]] bool has(bool TriggerDesc::*kind) const {
    return shell_->ri_TrigDesc != nullptr && shell_->ri_TrigDesc->*kind;
  }
  [[nodiscard]] Relation directory() { return writer_.directory().relation(); }

  ModifyTableState* node_;
  const ModifyTable* plan_;
  EState* executor_;
  ResultRelInfo* shell_;
  TableWriter writer_;
  TupleTableSlot* old_row_;
  TupleTableSlot* row_;
  TupleTableSlot* locked_entry_;

  // UPDATE and DELETE
  EntryFinder* finder_ = nullptr;
  AttrNumber old_row_column_ = InvalidAttrNumber;
  ProjectionInfo* make_version_ = nullptr;
  // ON CONFLICT
  List* arbiters_ = NIL;

  TupleTableSlot* planned_ = nullptr;
  Entry target_{};
  bool is_open_ = true;
};

Modify::Modify(ModifyTableState* node) SERVER_STYLE
    : node_(node),
      plan_(castNode(ModifyTable, node->ps.plan)),
      executor_(node->ps.state),
      shell_(node->resultRelInfo),
      writer_(executor_, shell_, plan_->onConflictAction != ONCONFLICT_NONE),
      old_row_(table_slot_create(shell_->ri_RelationDesc, &executor_->es_tupleTable)),
      row_(table_slot_create(shell_->ri_RelationDesc, &executor_->es_tupleTable)),
      locked_entry_(writer_.directory().new_slot()) {
  if (node->ps.ps_ExprContext == nullptr) ExecAssignExprContext(executor_, &node->ps);
  List* planned = outerPlan(plan_)->targetlist;
  if (node->operation != CMD_INSERT) {
    finder_ = new (pg::allocate<EntryFinder>()) EntryFinder(directory(), executor_->es_snapshot);
    old_row_column_ = ExecFindJunkAttributeInTlist(planned, kOldRowColumn);
  }
  if (node->operation == CMD_UPDATE) {
    make_version_ = ExecBuildUpdateProjection(
        planned, false, static_cast<List*>(linitial(plan_->updateColnosLists)),
        RelationGetDescr(shell_->ri_RelationDesc), node->ps.ps_ExprContext, row_, &node->ps);
  }
  for (int i = 0; i < list_length(plan_->arbiterIndexes); ++i) {
    const Oid index = list_nth_oid(plan_->arbiterIndexes, i);
    arbiters_ = lappend_oid(arbiters_, directory_index(writer_.table(), index));
  }
  fire_before_statement();
}

void Modify::fire_before_statement() SERVER_STYLE {
  if (node_->operation == CMD_INSERT) ExecBSInsertTriggers(executor_, shell_);
  if (node_->operation == CMD_DELETE) ExecBSDeleteTriggers(executor_, shell_);
  if (node_->operation == CMD_UPDATE || plan_->onConflictAction == ONCONFLICT_UPDATE) {
    ExecBSUpdateTriggers(executor_, shell_);
  }
}

void Modify::fire_after_statement() SERVER_STYLE {
  if (plan_->onConflictAction == ONCONFLICT_UPDATE) {
    ExecASUpdateTriggers(executor_, shell_, node_->mt_oc_transition_capture);
  }
  const auto fire = node_->operation == CMD_INSERT   ? ExecASInsertTriggers
                    : node_->operation == CMD_UPDATE ? ExecASUpdateTriggers
                                                     : ExecASDeleteTriggers;
  fire(executor_, shell_, node_->mt_transition_capture);
}

TupleTableSlot* Modify::run() SERVER_STYLE {
  while (is_open_) {
    CHECK_FOR_INTERRUPTS();
    ResetPerTupleExprContext(executor_);
    ResetExprContext(node_->ps.ps_ExprContext);
    planned_ = ExecProcNode(outerPlanState(node_));
    if (TupIsNull(planned_)) {
      close();
      fire_after_statement();
      break;
    }
    TupleTableSlot* row = node_->operation == CMD_INSERT   ? insert()
                          : node_->operation == CMD_UPDATE ? update()
                                                           : remove();
    if (row == nullptr) continue;
    if (node_->canSetTag) ++executor_->es_processed;
    if (shell_->ri_projectReturning != nullptr) return project_returning(row);
  }
  return nullptr;
}

void Modify::close() SERVER_STYLE {
  if (!std::exchange(is_open_, false)) return;
  if (finder_ != nullptr) finder_->close();
  writer_.finish();
}

/// The row gets the xmin and xmax of its entry, by which clients tell an upsert's outcome.
TupleTableSlot* Modify::project_returning(TupleTableSlot* row) SERVER_STYLE {
  TupleTableSlot* entry = locked_entry_;
  ItemPointer tid = node_->operation == CMD_DELETE ? &target_.tid : &writer_.entry()->tts_tid;
  table_tuple_fetch_row_version(directory(), tid, SnapshotAny, entry);
  ExecFetchSlotHeapTuple(row, true, nullptr)->t_data->t_choice =
      ExecFetchSlotHeapTuple(entry, false, nullptr)->t_data->t_choice;
  row->tts_tid = pg::tid_of_row(Entry::in(entry).position.row_id);
  row->tts_tableOid = writer_.table().shell;

  ExprContext* context = shell_->ri_projectReturning->pi_exprContext;
  context->ecxt_scantuple = row;
  context->ecxt_outertuple = planned_;
  return ExecProject(shell_->ri_projectReturning);
}

/// A view's check option comes last, after the keys.
TupleTableSlot* Modify::accept(TupleTableSlot* row) SERVER_STYLE {
  if (shell_->ri_WithCheckOptions != NIL) {
    ExecWithCheckOptions(WCO_VIEW_CHECK, shell_, row, executor_);
  }
  return row;
}

TupleTableSlot* Modify::insert() SERVER_STYLE {
  const int count = row_->tts_tupleDescriptor->natts;
  slot_getsomeattrs(planned_, count);
  ExecClearTuple(row_);
  std::copy_n(planned_->tts_values, count, row_->tts_values);
  std::copy_n(planned_->tts_isnull, count, row_->tts_isnull);
  ExecStoreVirtualTuple(row_);
  if (!writer_.admit_new_row(row_)) return nullptr;

  const Position position = writer_.place(row_, writer_.entry());
  if (plan_->onConflictAction != ONCONFLICT_NONE) return insert_or_resolve(position);
  writer_.directory().insert(writer_.entry());
  writer_.insert(position, row_, node_->mt_transition_capture);
  return accept(row_);
}

TupleTableSlot* Modify::insert_or_resolve(const Position& position) SERVER_STYLE {
  ItemPointerData conflict;
  while (!writer_.directory().try_insert(writer_.entry(), arbiters_, &conflict)) {
    CHECK_FOR_INTERRUPTS();
    if (plan_->onConflictAction == ONCONFLICT_UPDATE) {
      if (!lock_conflict(&conflict)) continue;
    } else {
      table_tuple_fetch_row_version(directory(), &conflict, SnapshotAny, locked_entry_);
    }
    check_conflict_visible();
    InstrCountTuples2(&node_->ps, 1);
    return plan_->onConflictAction == ONCONFLICT_UPDATE ? resolve_conflict() : nullptr;
  }
  writer_.insert(position, row_, node_->mt_transition_capture);
  return accept(row_);
}

/// False if the row has changed meanwhile, and so may no longer be in the way.
bool Modify::lock_conflict(ItemPointer tid) SERVER_STYLE {
  TM_FailureData failure;
  const TM_Result result = table_tuple_lock(
      directory(), tid, executor_->es_snapshot, locked_entry_, executor_->es_output_cid,
      ExecUpdateLockMode(executor_, shell_), LockWaitBlock, 0, &failure);
  if (result == TM_Invisible || result == TM_SelfModified) {
    ereport(ERROR, errcode(ERRCODE_CARDINALITY_VIOLATION),
            errmsg("ON CONFLICT DO UPDATE command cannot affect row a second time"),
            errhint("Ensure that no rows proposed for insertion within the same command have "
                    "duplicate constrained values."));
  }
  if (result != TM_Ok && IsolationUsesXactSnapshot()) fail_to_serialize(result);
  return result == TM_Ok;
}

/// A transaction with one snapshot must not act on a row that the snapshot does not show.
void Modify::check_conflict_visible() SERVER_STYLE {
  if (!IsolationUsesXactSnapshot()) return;
  bool is_null = false;
  const Datum xmin = slot_getsysattr(locked_entry_, MinTransactionIdAttributeNumber, &is_null);
  if (!TransactionIdIsCurrentTransactionId(DatumGetTransactionId(xmin)) &&
      !table_tuple_satisfies_snapshot(directory(), locked_entry_, executor_->es_snapshot)) {
    fail_to_serialize(TM_Updated);
  }
}

TupleTableSlot* Modify::resolve_conflict() SERVER_STYLE {
  const OnConflictSetState* action = shell_->ri_onConflict;
  target_ = Entry::in(locked_entry_);
  writer_.fetch(target_, old_row_);
  old_row_->tts_tid = pg::tid_of_row(target_.position.row_id);

  ExprContext* context = node_->ps.ps_ExprContext;
  context->ecxt_scantuple = old_row_;
  context->ecxt_innertuple = row_;  // EXCLUDED
  context->ecxt_outertuple = nullptr;
  if (!ExecQual(action->oc_WhereClause, context)) {
    InstrCountFiltered1(&node_->ps, 1);
    return nullptr;
  }
  if (shell_->ri_WithCheckOptions != NIL) {
    ExecWithCheckOptions(WCO_RLS_CONFLICT_CHECK, shell_, old_row_, executor_);
  }
  TupleTableSlot* version = ExecProject(action->oc_ProjInfo);
  if (!fire_before_update(old_row_, version)) return nullptr;
  writer_.admit_new_version(version);
  TM_FailureData failure;
  LockTupleMode mode = LockTupleNoKeyExclusive;
  const TM_Result result =
      writer_.update(target_, old_row_, version, node_->mt_oc_transition_capture, &failure, &mode);
  if (result == TM_Ok) return accept(version);
  can_follow(result, failure);
  return nullptr;
}

void Modify::find_target() SERVER_STYLE {
  bool is_null = false;
  const Datum ctid = ExecGetJunkAttribute(planned_, shell_->ri_RowIdAttNo, &is_null);
  if (is_null) elog(ERROR, "the row to change has no identity");
  target_ = finder_->find(pg::row_of_tid(reinterpret_cast<ItemPointer>(DatumGetPointer(ctid))));
  EvalPlanQualSetSlot(&node_->mt_epqstate, planned_);
  read_versions(planned_);
}

void Modify::read_versions(TupleTableSlot* planned) SERVER_STYLE {
  if (old_row_column_ == InvalidAttrNumber) {
    ExecStoreAllNullTuple(old_row_);
  } else {
    bool is_null = false;
    MemoryContext previous = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor_));
    ExecStoreHeapTupleDatum(ExecGetJunkAttribute(planned, old_row_column_, &is_null), old_row_);
    MemoryContextSwitchTo(previous);
  }
  if (make_version_ == nullptr) return;
  make_version_->pi_exprContext->ecxt_outertuple = planned;
  make_version_->pi_exprContext->ecxt_scantuple = old_row_;
  ExecProject(make_version_);
}

/// After a failure to lock or change the target: whether to go on with its latest version.
bool Modify::can_follow(TM_Result result, const TM_FailureData& failure) const SERVER_STYLE {
  if (result == TM_SelfModified) {
    // A join may name a row twice, and the first counts.
    if (failure.cmax == executor_->es_output_cid) return false;
    ereport(ERROR, errcode(ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION),
            errmsg("tuple to be %s was already modified by an operation triggered by the current "
                   "command",
                   node_->operation == CMD_DELETE ? "deleted" : "updated"),
            errhint("Consider using an AFTER trigger instead of a BEFORE trigger to propagate "
                    "changes to other rows."));
  }
  if (result != TM_Updated && result != TM_Deleted)
    elog(ERROR, "unexpected lock result %d", result);
  if (IsolationUsesXactSnapshot()) fail_to_serialize(result);
  return result == TM_Updated;
}

/// Locks the latest version. If that is a newer one, the plan is run again for it alone, wherever
/// it now lies. False if the row is gone or no longer qualifies.
bool Modify::lock_target(LockTupleMode mode) SERVER_STYLE {
  EPQState* recheck = &node_->mt_epqstate;
  TupleTableSlot* latest = EvalPlanQualSlot(recheck, directory(), shell_->ri_RangeTableIndex);
  TM_FailureData failure;
  const TM_Result result = table_tuple_lock(
      directory(), &target_.tid, executor_->es_snapshot, latest, executor_->es_output_cid, mode,
      LockWaitBlock, IsolationUsesXactSnapshot() ? 0 : TUPLE_LOCK_FLAG_FIND_LAST_VERSION, &failure);
  if (result != TM_Ok) return can_follow(result, failure) && lock_target(mode);
  target_ = Entry::in(latest);
  if (!failure.traversed) return true;
  TupleTableSlot* planned = EvalPlanQual(recheck, directory(), shell_->ri_RangeTableIndex, latest);
  if (TupIsNull(planned)) return false;
  read_versions(planned);
  return true;
}

bool Modify::fire_before_update(TupleTableSlot* old_row, TupleTableSlot* row) SERVER_STYLE {
  if (!has(&TriggerDesc::trig_update_before_row)) return true;
  row->tts_tableOid = writer_.table().shell;
  MemoryContext previous = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor_));
  HeapTuple old =
      heap_form_tuple(old_row->tts_tupleDescriptor, old_row->tts_values, old_row->tts_isnull);
  MemoryContextSwitchTo(previous);
  return ExecBRUpdateTriggers(executor_, &node_->mt_epqstate, shell_, nullptr, old, row, nullptr);
}

TupleTableSlot* Modify::update() SERVER_STYLE {
  find_target();
  if (has(&TriggerDesc::trig_update_before_row) &&
      !(lock_target(ExecUpdateLockMode(executor_, shell_)) && fire_before_update(old_row_, row_))) {
    return nullptr;
  }
  for (;;) {
    writer_.admit_new_version(row_);
    TM_FailureData failure;
    LockTupleMode mode = LockTupleNoKeyExclusive;
    const TM_Result result =
        writer_.update(target_, old_row_, row_, node_->mt_transition_capture, &failure, &mode);
    if (result == TM_Ok) return accept(row_);
    if (!can_follow(result, failure) || !lock_target(mode)) return nullptr;
  }
}

TupleTableSlot* Modify::remove() SERVER_STYLE {
  find_target();
  if (has(&TriggerDesc::trig_delete_before_row) &&
      !(lock_target(LockTupleExclusive) &&
        ExecBRDeleteTriggers(executor_, &node_->mt_epqstate, shell_, nullptr,
                             ExecFetchSlotHeapTuple(old_row_, true, nullptr), nullptr))) {
    return nullptr;
  }
  for (;;) {
    TM_FailureData failure;
    const TM_Result result =
        writer_.remove(target_, old_row_, node_->mt_transition_capture, &failure);
    if (result == TM_Ok) return old_row_;
    if (!can_follow(result, failure) || !lock_target(LockTupleExclusive)) return nullptr;
  }
}

/// The server leaves ri_FdwState unused for an ordinary table.
TupleTableSlot* run_modify(PlanState* node) SERVER_STYLE {
  ModifyTableState* state = castNode(ModifyTableState, node);
  if (node->state->es_epq_active != nullptr) elog(ERROR, "a recheck must not change rows");
  void*& modify = state->resultRelInfo->ri_FdwState;
  if (modify == nullptr) modify = new (pg::allocate<Modify>()) Modify(state);
  return static_cast<Modify*>(modify)->run();
}

bool has_current_of(Node* node, void* context) SERVER_STYLE {
  return node != nullptr &&
         (IsA(node, CurrentOfExpr) || pg::walk_children(node, has_current_of, context));
}

bool has_delete_triggers(Oid shell_id) SERVER_STYLE {
  Relation shell = table_open(shell_id, NoLock);
  const TriggerDesc* triggers = shell->trigdesc;
  const bool has =
      triggers != nullptr && (triggers->trig_delete_before_row || triggers->trig_delete_after_row ||
                              triggers->trig_delete_old_table);
  table_close(shell, NoLock);
  return has;
}

void refuse(const char* feature, Oid shell, const char* hint) SERVER_STYLE {
  ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
          errmsg("%s is not supported on distributed table \"%s\"", feature, get_rel_name(shell)),
          errhint("%s", hint));
}

}  // namespace

void prepare_to_modify(Query* query) SERVER_STYLE {
  for (const auto* with :
       pg::each<CommonTableExpr>(query->hasModifyingCTE ? query->cteList : NIL)) {
    prepare_to_modify(castNode(Query, with->ctequery));
  }
  if (query->resultRelation == 0 || query->commandType == CMD_INSERT) return;
  RangeTblEntry* target = rt_fetch(query->resultRelation, query->rtable);
  TableInfo table{};
  if (!find_table(target->relid, &table)) return;
  if (query->commandType == CMD_MERGE) {
    refuse("MERGE", target->relid, "Use INSERT ... ON CONFLICT, UPDATE or DELETE.");
  }
  if (has_current_of(query->jointree->quals, nullptr)) {
    refuse("WHERE CURRENT OF", target->relid, "Name the row by its key, or by its ctid.");
  }
  if (query->commandType == CMD_UPDATE || query->returningList != NIL || table.is_cloned ||
      has_delete_triggers(target->relid)) {
    Var* row = makeWholeRowVar(target, query->resultRelation, 0, false);
    const auto number = static_cast<AttrNumber>(list_length(query->targetList) + 1);
    query->targetList = lappend(
        query->targetList, makeTargetEntry(pg::as_expr(row), number, pstrdup(kOldRowColumn), true));
  }
}

void take_over_modify(PlanState* node) SERVER_STYLE {
  if (!IsA(node, ModifyTableState)) return;
  const ModifyTableState* state = castNode(ModifyTableState, node);
  if (state->mt_nrels == 1 &&
      find_table(RelationGetRelid(state->resultRelInfo->ri_RelationDesc), nullptr)) {
    ExecSetExecProcNode(node, run_modify);
  }
}

void finish_modify(PlanState* node) SERVER_STYLE {
  if (node->ExecProcNodeReal != run_modify) return;
  void* modify = castNode(ModifyTableState, node)->resultRelInfo->ri_FdwState;
  if (modify != nullptr) static_cast<Modify*>(modify)->close();
}

}  // namespace geoshard::proxy
