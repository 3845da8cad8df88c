#include "proxy/write/row_locks.hpp"

#include "extension/pg/row_identity.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/write/directory_writer.hpp"
#include "proxy/write/row_marks.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <catalog/pg_proc.h>
#include <executor/executor.h>
#include <optimizer/prep.h>
#include <storage/lmgr.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

Expr* entry_of(Expr* ctid, Oid directory) SERVER_STYLE {
  const Oid arguments[] = {OIDOID, TIDOID};
  const Oid function =
      GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum("directory_ctid"),
                      PointerGetDatum(buildoidvector(arguments, 2)),
                      ObjectIdGetDatum(get_rel_namespace(directory)));
  Const* table =
      makeConst(OIDOID, -1, InvalidOid, sizeof(Oid), ObjectIdGetDatum(directory), false, true);
  return pg::as_expr(makeFuncExpr(function, TIDOID, list_make2(table, ctid), InvalidOid, InvalidOid,
                                  COERCE_EXPLICIT_CALL));
}

bool is_redirected(const ExecRowMark* mark) {
  return mark != nullptr && mark->relation != nullptr &&
         RelationGetRelid(mark->relation) != mark->relid;
}

}  // namespace

void plan_row_locks(PlannerInfo* root, const RelOptInfo* rel, const TableInfo& table) SERVER_STYLE {
  const PlanRowMark* mark = get_plan_rowmark(root->rowMarks, rel->relid);
  if (mark == nullptr || !RowMarkRequiresRowShareLock(mark->markType)) return;
  TargetEntry* column = mark_column(root, mark, "ctid");
  column->expr = entry_of(column->expr, table.directory);
}

void redirect_row_locks(const QueryDesc* query) SERVER_STYLE {
  EState* executor = query->estate;
  for (const auto* planned : pg::each<PlanRowMark>(query->plannedstmt->rowMarks)) {
    ExecRowMark* mark = executor->es_rowmarks[planned->rti - 1];
    TableInfo table{};
    if (mark == nullptr || !RowMarkRequiresRowShareLock(mark->markType) ||
        !find_table(mark->relid, &table)) {
      continue;
    }
    // The executor closes the relations of this list.
    LockRelationOid(table.directory, RowShareLock);
    mark->relation = ExecGetTriggerResultRel(executor, table.directory, nullptr)->ri_RelationDesc;
  }
}

bool may_fail_to_lock(const QueryDesc* query) SERVER_STYLE {
  for (const auto* planned : pg::each<PlanRowMark>(query->plannedstmt->rowMarks)) {
    const ExecRowMark* mark = query->estate->es_rowmarks[planned->rti - 1];
    if (is_redirected(mark) && mark->waitPolicy == LockWaitError) return true;
  }
  return false;
}

void naming_shell_if_locked(const QueryDesc* query, const std::function<void()>& run) {
  try {
    pg::call([&] { run(); });
  } catch (const pg::ServerError& error) {
    if (error.data().sqlerrcode != ERRCODE_LOCK_NOT_AVAILABLE) throw;
    for (const auto* planned : pg::each<PlanRowMark>(query->plannedstmt->rowMarks)) {
      const ExecRowMark* mark = query->estate->es_rowmarks[planned->rti - 1];
      if (!is_redirected(mark)) continue;
      const std::string name = std::string("\"") + RelationGetRelationName(mark->relation) + "\"";
      if (std::strstr(error.what(), name.c_str()) == nullptr) continue;
      throw Error(sqlstate::kLockNotAvailable,
                  "could not obtain lock on row in relation " + table_label(mark->relid));
    }
    throw;
  }
}

}  // namespace geoshard::proxy

GEOSHARD_FUNCTION(geoshard_directory_ctid) {
  using namespace geoshard;
  return pg::call([&] {
    Relation directory = table_open(PG_GETARG_OID(0), AccessShareLock);
    if (RelationGetNamespace(directory) != get_func_namespace(fcinfo->flinfo->fn_oid) ||
        get_attnum(RelationGetRelid(directory), "row_id") != proxy::kDirectoryRowId) {
      ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
              errmsg("\"%s\" is not a directory", RelationGetRelationName(directory)));
    }
    proxy::EntryFinder finder(directory, GetActiveSnapshot());
    auto* tid = pg::allocate<ItemPointerData>();
    *tid = finder.find(pg::row_of_tid(reinterpret_cast<ItemPointer>(PG_GETARG_POINTER(1)))).tid;
    finder.close();
    table_close(directory, NoLock);
    return PointerGetDatum(tid);
  });
}
