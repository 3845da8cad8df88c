#include "proxy/write/copy_from.hpp"

#include "proxy/write/table_writer.hpp"

extern "C" {
#include <access/sysattr.h>
#include <access/xact.h>
#include <catalog/pg_authid.h>
#include <commands/copy.h>
#include <commands/copyfrom_internal.h>
#include <commands/progress.h>
#include <executor/executor.h>
#include <optimizer/optimizer.h>
#include <parser/parse_coerce.h>
#include <parser/parse_collate.h>
#include <parser/parse_expr.h>
#include <parser/parse_relation.h>
#include <tcop/utility.h>
#include <utils/acl.h>
#include <utils/backend_progress.h>
#include <utils/rel.h>
#include <utils/rls.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr int kMostEntries = 1000;
constexpr size_t kMostEntryBytes = size_t{128} * 1024;

void check_source(const CopyStmt* statement) SERVER_STYLE {
  const Oid role =
      statement->is_program ? ROLE_PG_EXECUTE_SERVER_PROGRAM : ROLE_PG_READ_SERVER_FILES;
  if (statement->filename == nullptr || has_privs_of_role(GetUserId(), role)) return;
  ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
          errmsg("must be superuser or have privileges of the %s role to COPY from %s",
                 GetUserNameFromId(role, false),
                 statement->is_program ? "an external program" : "a file"),
          errhint("Anyone can COPY from stdin, as psql's \\copy does."));
}

void check_privileges(ParseState* parser, RangeTblEntry* entry, Relation shell,
                      List* column_names) SERVER_STYLE {
  entry->requiredPerms = ACL_INSERT;
  const List* columns = CopyGetAttnums(RelationGetDescr(shell), shell, column_names);
  for (int i = 0; i < list_length(columns); ++i) {
    entry->insertedCols = bms_add_member(
        entry->insertedCols, list_nth_int(columns, i) - FirstLowInvalidHeapAttributeNumber);
  }
  ExecCheckRTPerms(parser->p_rtable, true);
  if (check_enable_rls(entry->relid, InvalidOid, false) == RLS_ENABLED) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("COPY FROM not supported with row-level security"),
            errhint("Use INSERT statements instead."));
  }
  PreventCommandIfReadOnly("COPY FROM");
}

/// The condition is tried before a row has its generated columns, or a place.
void check_condition_columns(Node* condition, Relation shell) SERVER_STYLE {
  Bitmapset* used = nullptr;
  pull_varattnos(condition, 1, &used);
  const auto is_used = [&](int column) {
    return bms_is_member(column - FirstLowInvalidHeapAttributeNumber, used);
  };
  for (int i = FirstLowInvalidHeapAttributeNumber + 1; i <= RelationGetDescr(shell)->natts; ++i) {
    const bool is_generated = i > 0 && TupleDescAttr(RelationGetDescr(shell), i - 1)->attgenerated;
    if ((i < 0 && is_used(i)) || (is_generated && (is_used(i) || is_used(0)))) {
      ereport(ERROR, errcode(ERRCODE_INVALID_COLUMN_REFERENCE),
              errmsg("%s columns are not supported in COPY FROM WHERE conditions",
                     i < 0 ? "system" : "generated"));
    }
  }
}

List* analyze_condition(ParseState* parser, ParseNamespaceItem* table, Relation shell,
                        Node* raw) SERVER_STYLE {
  if (raw == nullptr) return NIL;
  addNSItemToQuery(parser, table, false, true, true);
  Node* condition =
      coerce_to_boolean(parser, transformExpr(parser, raw, EXPR_KIND_COPY_WHERE), "WHERE");
  assign_expr_collations(parser, condition);
  check_condition_columns(condition, shell);
  return list_make1(condition);
}

/// The rows are not frozen, but a script that asks for it fails where it would on one server.
void check_freeze(Relation shell) SERVER_STYLE {
  const SubTransactionId current = GetCurrentSubTransactionId();
  if (shell->rd_createSubid == current || shell->rd_newRelfilenodeSubid == current) return;
  ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
          errmsg("cannot perform COPY FREEZE because the table was not created or truncated in the "
                 "current subtransaction"));
}

class Load {
 public:
  Load(CopyFromState source, EState* executor, ResultRelInfo* shell, List* condition) SERVER_STYLE
      : source_(source),
        executor_(executor),
        shell_(shell),
        writer_(executor, shell, false),
        condition_(ExecPrepareQual(condition, executor)),
        row_(table_slot_create(shell->ri_RelationDesc, &executor->es_tupleTable)),
        transitions_(MakeTransitionCaptureState(shell->ri_TrigDesc, writer_.table().shell,
                                                CMD_INSERT)) {
    // Each of these might look for the rows before its own.
    const bool may_query =
        source->volatile_defexprs || contain_volatile_functions(pg::as_node(condition)) ||
        (shell->ri_TrigDesc != nullptr && shell->ri_TrigDesc->trig_insert_before_row);
    most_entries_ = may_query ? 1 : kMostEntries;
  }

  uint64_t run() SERVER_STYLE {
    ExecBSInsertTriggers(executor_, shell_);
    ErrorContextCallback line{error_context_stack, CopyFromErrorCallback, source_};
    error_context_stack = &line;
    int64_t loaded = 0;
    int64_t excluded = 0;
    while (read_row()) {
      ExprContext* context = GetPerTupleExprContext(executor_);
      context->ecxt_scantuple = row_;
      if (!ExecQual(condition_, context)) {
        pgstat_progress_update_param(PROGRESS_COPY_TUPLES_EXCLUDED, ++excluded);
      } else if (writer_.admit_new_row(row_)) {
        insert_row();
        pgstat_progress_update_param(PROGRESS_COPY_TUPLES_PROCESSED, ++loaded);
      }
    }
    store_entries();
    error_context_stack = line.previous;
    writer_.finish();
    ExecASInsertTriggers(executor_, shell_, transitions_);
    return loaded;
  }

 private:
  bool read_row() SERVER_STYLE {
    CHECK_FOR_INTERRUPTS();
    ResetPerTupleExprContext(executor_);
    ExecClearTuple(row_);
    MemoryContext previous = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor_));
    const bool has_row = NextCopyFrom(source_, GetPerTupleExprContext(executor_), row_->tts_values,
                                      row_->tts_isnull);
    MemoryContextSwitchTo(previous);
    if (has_row) ExecStoreVirtualTuple(row_);
    return has_row;
  }

  void insert_row() SERVER_STYLE {
    TupleTableSlot*& entry = entries_[entry_count_];
    if (entry == nullptr) entry = writer_.directory().new_slot();
    const Position position = writer_.place(row_, entry);
    entry_bytes_ += ExecFetchSlotHeapTuple(entry, true, nullptr)->t_len;
    lines_[entry_count_++] = source_->cur_lineno;
    writer_.insert(position, row_, transitions_);
    if (entry_count_ == most_entries_ || entry_bytes_ >= kMostEntryBytes) store_entries();
  }

  /// A duplicate key is reported with its own line.
  void store_entries() SERVER_STYLE {
    MemoryContext previous = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor_));
    writer_.directory().store(entries_, entry_count_);
    MemoryContextSwitchTo(previous);
    const uint64 current_line = source_->cur_lineno;
    const bool has_text = source_->line_buf_valid;
    source_->line_buf_valid = has_text && most_entries_ == 1;
    for (int i = 0; i < entry_count_; ++i) {
      source_->cur_lineno = lines_[i];
      writer_.directory().index(entries_[i]);
    }
    source_->cur_lineno = current_line;
    source_->line_buf_valid = has_text;
    entry_count_ = 0;
    entry_bytes_ = 0;
  }

  CopyFromState source_;
  EState* executor_;
  ResultRelInfo* shell_;
  TableWriter writer_;
  ExprState* condition_;
  TupleTableSlot* row_;
  TransitionCaptureState* transitions_;

  int most_entries_;
  int entry_count_ = 0;
  size_t entry_bytes_ = 0;
  TupleTableSlot** entries_ = pg::allocate<TupleTableSlot*>(kMostEntries);
  uint64* lines_ = pg::allocate<uint64>(kMostEntries);
};

uint64_t load(CopyFromState source, List* range_table, List* condition) SERVER_STYLE {
  EState* executor = CreateExecutorState();
  MemoryContext previous = MemoryContextSwitchTo(executor->es_query_cxt);
  executor->es_snapshot = GetActiveSnapshot();
  executor->es_output_cid = GetCurrentCommandId(true);
  ExecInitRangeTable(executor, range_table);
  ResultRelInfo* shell = makeNode(ResultRelInfo);
  ExecInitResultRelation(executor, shell, 1);

  AfterTriggerBeginQuery();
  const uint64_t rows = Load(source, executor, shell, condition).run();
  AfterTriggerEndQuery(executor);

  ExecResetTupleTable(executor->es_tupleTable, false);
  ExecCloseResultRelations(executor);
  ExecCloseRangeTableRelations(executor);
  MemoryContextSwitchTo(previous);
  FreeExecutorState(executor);
  return rows;
}

}  // namespace

uint64_t copy_into_shell(ParseState* parser, const CopyStmt* statement, Oid shell) SERVER_STYLE {
  PreventCommandIfParallelMode("COPY FROM");
  check_source(statement);
  Relation table = table_open(shell, NoLock);
  ParseNamespaceItem* item =
      addRangeTableEntryForRelation(parser, table, RowExclusiveLock, nullptr, false, false);
  List* condition = analyze_condition(parser, item, table, pg::copy_node(statement->whereClause));
  check_privileges(parser, item->p_rte, table, statement->attlist);

  CopyFromState source =
      BeginCopyFrom(parser, table, nullptr, statement->filename, statement->is_program, nullptr,
                    statement->attlist, statement->options);
  if (source->opts.freeze) check_freeze(table);
  const uint64_t rows = load(source, parser->p_rtable, condition);
  EndCopyFrom(source);
  table_close(table, NoLock);
  return rows;
}

}  // namespace geoshard::proxy
