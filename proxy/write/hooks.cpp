#include "proxy/write/hooks.hpp"

#include "proxy/write/after_triggers.hpp"
#include "proxy/write/backlog.hpp"
#include "proxy/write/modify.hpp"
#include "proxy/write/row_locks.hpp"
#include "proxy/write/row_marks.hpp"
#include "proxy/write/row_sender.hpp"

extern "C" {
#include <access/xact.h>
#include <executor/executor.h>
#include <optimizer/plancat.h>
#include <optimizer/planner.h>
}

namespace geoshard::proxy {
namespace {

planner_hook_type next_planner = nullptr;
get_relation_info_hook_type next_relation_info = nullptr;
ExecutorStart_hook_type next_start = nullptr;
ExecutorRun_hook_type next_run = nullptr;
ExecutorFinish_hook_type next_finish = nullptr;

PlannedStmt* on_plan(Query* query, const char* text, int options,
                     ParamListInfo parameters) SERVER_STYLE {
  prepare_to_modify(query);
  return (next_planner != nullptr ? next_planner : standard_planner)(query, text, options,
                                                                     parameters);
}

void on_relation_info(PlannerInfo* root, Oid relation, bool is_parent,
                      RelOptInfo* rel) SERVER_STYLE {
  if (next_relation_info != nullptr) next_relation_info(root, relation, is_parent, rel);
  // A member of a UNION ALL comes too late: by then the planner has noted which columns it needs.
  if (root->rowMarks != NIL && rel->reloptkind == RELOPT_BASEREL && find_table(relation, nullptr)) {
    lighten_row_marks(root);
  }
}

void show_own_writes(const PlannedStmt* statement) SERVER_STYLE {
  if (!RowSender::is_any_at_work() && !has_invisible_writes()) return;
  for (const auto* entry : pg::each<RangeTblEntry>(statement->rtable)) {
    TableInfo table{};
    if (entry->rtekind != RTE_RELATION || !find_table(entry->relid, &table)) continue;
    pg::entry([&] {
      if (entry->requiredPerms != ACL_INSERT) check_own_writes_visible(table);
      RowSender::share_work_so_far(table.id);
    });
  }
}

void on_start(QueryDesc* query, int flags) SERVER_STYLE {
  show_own_writes(query->plannedstmt);
  (next_start != nullptr ? next_start : standard_ExecutorStart)(query, flags);
  if ((flags & EXEC_FLAG_EXPLAIN_ONLY) != 0) return;
  take_over_modify(query->planstate);
  for (auto* node : pg::each<PlanState>(query->estate->es_auxmodifytables)) take_over_modify(node);
  redirect_row_locks(query);
}

bool uses_shell(const PlannedStmt* statement) SERVER_STYLE {
  for (const auto* entry : pg::each<RangeTblEntry>(statement->rtable)) {
    if (entry->rtekind == RTE_RELATION && find_table(entry->relid, nullptr)) return true;
  }
  return false;
}

void on_run(QueryDesc* query, ScanDirection direction, uint64 count, bool is_once) SERVER_STYLE {
  if (RowSender::is_any_at_work() && uses_shell(query->plannedstmt)) {
    pg::entry(&RowSender::send_work_of_outer_transactions);
  }
  const auto run = [&] {
    (next_run != nullptr ? next_run : standard_ExecutorRun)(query, direction, count, is_once);
  };
  if (may_fail_to_lock(query)) {
    pg::entry([&] { naming_shell_if_locked(query, run); });
  } else {
    run();
  }
}

void on_finish(QueryDesc* query) SERVER_STYLE {
  finish_modify(query->planstate);
  (next_finish != nullptr ? next_finish : standard_ExecutorFinish)(query);
}

void on_transaction_event(XactEvent event, void* /*argument*/) SERVER_STYLE {
  if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE) {
    if (RowSender::is_any_at_work()) elog(ERROR, "a write to a distributed table is unfinished");
    discard_images();
    return;
  }
  RowSender::note_rollback(0);
  forget_images(TopSubTransactionId);
  forget_layouts(event == XACT_EVENT_COMMIT, true);
}

void on_subtransaction_event(SubXactEvent event, SubTransactionId self, SubTransactionId /*parent*/,
                             void* /*argument*/) SERVER_STYLE {
  if (event != SUBXACT_EVENT_ABORT_SUB) return;
  RowSender::note_rollback(GetCurrentTransactionNestLevel());
  forget_images(self);
  forget_layouts(false, false);
}

}  // namespace

void settle_writes() SERVER_STYLE {
  if (IsInParallelMode()) return;
  pg::entry([] { RowSender::share_work_so_far(0); });
  discard_images();
}

void install_write_hooks() SERVER_STYLE {
  next_planner = std::exchange(planner_hook, on_plan);
  next_relation_info = std::exchange(get_relation_info_hook, on_relation_info);
  next_start = std::exchange(ExecutorStart_hook, on_start);
  next_run = std::exchange(ExecutorRun_hook, on_run);
  next_finish = std::exchange(ExecutorFinish_hook, on_finish);
  RegisterXactCallback(on_transaction_event, nullptr);
  RegisterSubXactCallback(on_subtransaction_event, nullptr);
  install_backlog_maintenance();
}

}  // namespace geoshard::proxy
