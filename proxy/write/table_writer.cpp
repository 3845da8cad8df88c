#include "proxy/write/table_writer.hpp"

#include "proxy/ddl/truncate.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/write/after_triggers.hpp"
#include "proxy/write/row_sender.hpp"

extern "C" {
#include <catalog/pg_trigger.h>
#include <executor/executor.h>
#include <executor/nodeModifyTable.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

TableInfo table_of(const ResultRelInfo* shell) SERVER_STYLE {
  TableInfo table{};
  if (!find_table(RelationGetRelid(shell->ri_RelationDesc), &table)) {
    elog(ERROR, "\"%s\" is not distributed", RelationGetRelationName(shell->ri_RelationDesc));
  }
  return table;
}

/// The statement has its own copy of the triggers.
void pass_guards(TriggerDesc* triggers) {
  if (triggers == nullptr) return;
  triggers->trig_insert_before_row = false;
  for (Trigger& trigger : std::span(triggers->triggers, triggers->numtriggers)) {
    if (is_write_guard(trigger)) {
      trigger.tgenabled = TRIGGER_DISABLED;
    } else if (TRIGGER_TYPE_MATCHES(trigger.tgtype, TRIGGER_TYPE_ROW, TRIGGER_TYPE_BEFORE,
                                    TRIGGER_TYPE_INSERT)) {
      triggers->trig_insert_before_row = true;
    }
  }
}

}  // namespace

TableWriter::TableWriter(EState* executor, ResultRelInfo* shell, bool is_speculative) SERVER_STYLE
    : executor_(executor),
      shell_(shell),
      table_(table_of(shell)),
      directory_(table_, executor, is_speculative),
      entry_(directory_.new_slot()) {
  pass_guards(shell->ri_TrigDesc);
  sender_ = pg::entry([&] {
    return pg::make_owned<RowSender>(executor->es_query_cxt, shell->ri_RelationDesc, table_);
  });
}

template <class Step>
void TableWriter::with_sender(Step step) SERVER_STYLE {
  MemoryContext row_memory = GetPerTupleMemoryContext(executor_);
  pg::entry([&] {
    const pg::ContextScope scope(row_memory);
    step(*sender_);
  });
}

void TableWriter::complete_and_check(TupleTableSlot* row, CmdType command) SERVER_STYLE {
  row->tts_tableOid = table_.shell;
  const TupleConstr* constraints = RelationGetDescr(shell_->ri_RelationDesc)->constr;
  if (constraints != nullptr && constraints->has_generated_stored) {
    ExecComputeStoredGenerated(shell_, executor_, row, command);
  }
  if (shell_->ri_WithCheckOptions != NIL) {
    ExecWithCheckOptions(command == CMD_INSERT ? WCO_RLS_INSERT_CHECK : WCO_RLS_UPDATE_CHECK,
                         shell_, row, executor_);
  }
  if (constraints != nullptr) ExecConstraints(shell_, row, executor_);
  slot_getallattrs(row);
}

bool TableWriter::admit_new_row(TupleTableSlot* row) SERVER_STYLE {
  row->tts_tableOid = table_.shell;
  if (shell_->ri_TrigDesc != nullptr && shell_->ri_TrigDesc->trig_insert_before_row &&
      !ExecBRInsertTriggers(executor_, shell_, row)) {
    return false;
  }
  complete_and_check(row, CMD_INSERT);
  return true;
}

void TableWriter::admit_new_version(TupleTableSlot* row) SERVER_STYLE {
  complete_and_check(row, CMD_UPDATE);
}

Position TableWriter::place(TupleTableSlot* row, TupleTableSlot* entry) SERVER_STYLE {
  if (row_ids_ == nullptr) {
    pg::entry([&] { check_not_being_truncated(table_.shell); });
    row_ids_ = new (pg::allocate<RowIds>()) RowIds(table_.directory);
  }
  Position position{.row_id = row_ids_->next()};
  with_sender([&](RowSender& sender) { position.key = sender.key_of(row); });
  directory_.make(row, position, entry);
  return position;
}

void TableWriter::insert(const Position& position, TupleTableSlot* row,
                         TransitionCaptureState* transitions) SERVER_STYLE {
  with_sender([&](RowSender& sender) { sender.insert(position, row); });
  queue_after_triggers(executor_, shell_, position.row_id, nullptr, row, transitions);
}

TM_Result TableWriter::update(const Entry& old, TupleTableSlot* old_row, TupleTableSlot* row,
                              TransitionCaptureState* transitions, TM_FailureData* failure,
                              LockTupleMode* mode) SERVER_STYLE {
  Position position = old.position;
  with_sender([&](RowSender& sender) { position.key = sender.key_of(row); });
  directory_.make(row, position, entry_);
  const TM_Result result = directory_.update(old, entry_, failure, mode);
  if (result != TM_Ok) return result;
  slot_getallattrs(old_row);
  with_sender([&](RowSender& sender) { sender.update(old.position, old_row, position, row); });
  queue_after_triggers(executor_, shell_, position.row_id, old_row, row, transitions);
  return TM_Ok;
}

TM_Result TableWriter::remove(const Entry& old, TupleTableSlot* old_row,
                              TransitionCaptureState* transitions,
                              TM_FailureData* failure) SERVER_STYLE {
  const TM_Result result = directory_.remove(old, failure);
  if (result != TM_Ok) return result;
  slot_getallattrs(old_row);
  with_sender([&](RowSender& sender) { sender.remove(old.position, old_row); });
  queue_after_triggers(executor_, shell_, old.position.row_id, old_row, nullptr, transitions);
  return TM_Ok;
}

void TableWriter::fetch(const Entry& entry, TupleTableSlot* row) SERVER_STYLE {
  with_sender([&](RowSender& sender) { sender.fetch(entry.position, row); });
  row->tts_tableOid = table_.shell;
}

void TableWriter::finish() SERVER_STYLE {
  with_sender([](RowSender& sender) { sender.finish(); });
  directory_.close();
}

}  // namespace geoshard::proxy
