#include "proxy/distribute/ddl_guard.hpp"

#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/distribute/shell.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/namespace.h>
#include <catalog/objectaccess.h>
#include <catalog/pg_constraint.h>
#include <catalog/pg_inherits.h>
#include <catalog/pg_publication_rel.h>
#include <commands/tablecmds.h>
#include <tcop/utility.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

ProcessUtility_hook_type next_utility_hook = nullptr;
object_access_hook_type next_access_hook = nullptr;

void refuse_on_shell(Oid relation, const char* action) SERVER_STYLE {
  if (!find_table(relation, nullptr)) return;
  ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
          errmsg("cannot %s distributed table \"%s\"", action, get_rel_name(relation)),
          errhint("Call geoshard.undistribute first, and distribute the table again afterwards."));
}

/// The lock comes first, or the table could become a shell while the command waits for it.
void refuse_on_shell(const RangeVar* name, LOCKMODE lock, const char* action) SERVER_STYLE {
  refuse_on_shell(
      RangeVarGetRelidExtended(name, lock, RVR_MISSING_OK, RangeVarCallbackOwnsRelation, nullptr),
      action);
}

/// Whether a change needs neither the rows nor the nodes.
bool concerns_only_shell(const AlterTableCmd* command) {
  switch (command->subtype) {
    case AT_ColumnDefault:
    case AT_DropNotNull:
    case AT_DropExpression:
    case AT_DropConstraint:
    case AT_AddIdentity:
    case AT_SetIdentity:
    case AT_DropIdentity:
    case AT_SetStatistics:
    case AT_SetOptions:
    case AT_ResetOptions:
    case AT_SetRelOptions:
    case AT_ResetRelOptions:
    case AT_ChangeOwner:
    case AT_ClusterOn:
    case AT_DropCluster:
    case AT_EnableTrig:
    case AT_EnableAlwaysTrig:
    case AT_EnableReplicaTrig:
    case AT_DisableTrig:
    case AT_EnableTrigUser:
    case AT_DisableTrigUser:
    case AT_EnableRule:
    case AT_EnableAlwaysRule:
    case AT_EnableReplicaRule:
    case AT_DisableRule:
    case AT_EnableRowSecurity:
    case AT_DisableRowSecurity:
    case AT_ForceRowSecurity:
    case AT_NoForceRowSecurity:
      return true;
    default:
      return false;
  }
}

void check_alter_table(AlterTableStmt* statement) SERVER_STYLE {
  for (const auto* command : pg::each<AlterTableCmd>(statement->cmds)) {
    if (concerns_only_shell(command)) continue;
    const LOCKMODE lock = AlterTableGetLockLevel(statement->cmds);
    refuse_on_shell(AlterTableLookupRelation(statement, lock), "make this change to");
    return;
  }
}

void check_utility(::Node* statement) SERVER_STYLE {
  using ::Node;  // for IsA
  if (IsA(statement, AlterTableStmt)) {
    check_alter_table(castNode(AlterTableStmt, statement));
  } else if (IsA(statement, IndexStmt)) {
    const auto* index = castNode(IndexStmt, statement);
    refuse_on_shell(index->relation, index->concurrent ? ShareUpdateExclusiveLock : ShareLock,
                    "create an index on");
  } else if (IsA(statement, RenameStmt)) {
    const auto* rename = castNode(RenameStmt, statement);
    if (rename->renameType == OBJECT_COLUMN || rename->renameType == OBJECT_ATTRIBUTE) {
      refuse_on_shell(rename->relation, AccessExclusiveLock, "rename a column of");
    }
  }
}

bool copies_guard(::Node* statement) SERVER_STYLE {
  if (statement->type != T_CreateStatsStmt) return false;
  const auto* create = castNode(CreateStatsStmt, statement);
  return create->transformed && create->exprs != NIL &&
         is_guard_expression(linitial_node(StatsElem, create->exprs)->expr);
}

void process_utility(PlannedStmt* plan, const char* text, bool is_read_only,
                     ProcessUtilityContext context, ParamListInfo parameters,
                     QueryEnvironment* environment, DestReceiver* destination,
                     QueryCompletion* completion) SERVER_STYLE {
  if (copies_guard(plan->utilityStmt)) return;
  check_utility(plan->utilityStmt);
  (next_utility_hook != nullptr ? next_utility_hook : standard_ProcessUtility)(
      plan, text, is_read_only, context, parameters, environment, destination, completion);
}

/// A column of a catalog row that this very command has added.
Oid read_new_row(Oid catalog, Oid index, Oid object, AttrNumber column) SERVER_STYLE {
  Relation table = table_open(catalog, AccessShareLock);
  ScanKeyData key;
  ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object));
  SysScanDesc scan = systable_beginscan(table, index, true, SnapshotSelf, 1, &key);
  HeapTuple row = systable_getnext(scan);
  bool is_null = false;
  const Oid value = row != nullptr
                        ? DatumGetObjectId(heap_getattr(row, column, table->rd_att, &is_null))
                        : InvalidOid;
  systable_endscan(scan);
  table_close(table, AccessShareLock);
  return value;
}

/// Whichever way the extension is dropped, this table goes with it.
void check_catalog_drop(Oid relation) SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_internal", true);
  if (!OidIsValid(schema) || relation != get_relname_relid("distributed_table", schema)) return;
  Relation catalog = table_open(relation, AccessExclusiveLock);
  SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, nullptr, 0, nullptr);
  if (systable_getnext(scan) != nullptr) {
    ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
            errmsg("cannot drop extension geoshard while tables are distributed"),
            errhint("Undistribute or drop the tables that the view geoshard.tables lists."));
  }
  systable_endscan(scan);
  table_close(catalog, NoLock);
}

/// Catches the commands on other objects that would involve a shell.
void on_object_access(ObjectAccessType access, Oid catalog, Oid object, int part,
                      void* argument) SERVER_STYLE {
  if (next_access_hook != nullptr) next_access_hook(access, catalog, object, part, argument);
  if (access == OAT_DROP && catalog == RelationRelationId && part == 0) {
    check_catalog_drop(object);
  } else if (access == OAT_POST_CREATE && catalog == ConstraintRelationId) {
    refuse_on_shell(
        read_new_row(catalog, ConstraintOidIndexId, object, Anum_pg_constraint_confrelid),
        "create a foreign key to");
  } else if (access == OAT_POST_CREATE && catalog == PublicationRelRelationId) {
    refuse_on_shell(
        read_new_row(catalog, PublicationRelObjectIndexId, object, Anum_pg_publication_rel_prrelid),
        "publish");
  } else if (access == OAT_POST_ALTER && catalog == InheritsRelationId) {
    refuse_on_shell(object, "make a partition or child of");
    refuse_on_shell(static_cast<ObjectAccessPostAlter*>(argument)->auxiliary_id, "inherit from");
  }
}

/// Runs when a command has dropped all that it will, by CASCADE too.
void follow_drops() {
  const auto affected = run_sql(R"(
      SELECT t.table_id, t.shell::oid, d.object_type, d.object_identity
      FROM pg_event_trigger_dropped_objects() d
      JOIN geoshard_internal.distributed_table t
        ON (d.classid, d.objid) IN (('pg_class'::regclass, t.shell),
                                    ('pg_proc'::regclass, t.key_function)))");
  std::vector<TableId> dropped;
  for (const pg::TextRow& row : affected) {
    const auto shell = static_cast<Oid>(std::stoul(*row[1]));
    if (pg::call(get_rel_relkind, shell) != '\0') {
      throw Error(sqlstate::kDependentObjectsStillExist, "cannot drop " + *row[2] + " " + *row[3] +
                                                             " because distributed table " +
                                                             table_label(shell) + " needs it")
          .with_hint("Call geoshard.undistribute first.");
    }
    if (row[2] == "table") dropped.push_back(std::stoi(*row[0]));
  }
  for (const TableId table : dropped) forget_table(table);
}

}  // namespace

void install_ddl_guard() noexcept {
  next_utility_hook = std::exchange(ProcessUtility_hook, process_utility);
  next_access_hook = std::exchange(object_access_hook, on_object_access);
}

}  // namespace geoshard::proxy

GEOSHARD_FUNCTION(geoshard_follow_drops) {
  geoshard::proxy::follow_drops();
  PG_RETURN_NULL();
}
