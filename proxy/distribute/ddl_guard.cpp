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
#include <catalog/pg_depend.h>
#include <catalog/pg_inherits.h>
#include <commands/tablecmds.h>
#include <parser/parse_type.h>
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

/// Nodes keep the values of users' types as text, which a change to the type would leave behind.
void refuse_if_stored(Oid type) SERVER_STYLE {
  if (!OidIsValid(type)) return;
  check_stack_depth();
  Relation catalog = table_open(DependRelationId, AccessShareLock);
  ScanKeyData keys[2];
  ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(TypeRelationId));
  ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(type));
  SysScanDesc scan = systable_beginscan(catalog, DependReferenceIndexId, true, nullptr, 2, keys);
  while (HeapTuple tuple = systable_getnext(scan)) {
    const auto* user = reinterpret_cast<Form_pg_depend>(GETSTRUCT(tuple));
    if (user->classid == TypeRelationId) {
      refuse_if_stored(user->objid);
    } else if (user->classid == RelationRelationId && user->objsubid > 0) {
      refuse_on_shell(user->objid, "change a type that is stored in");
      refuse_if_stored(get_rel_type_id(user->objid));
    }
  }
  systable_endscan(scan);
  table_close(catalog, AccessShareLock);
}

void refuse_if_stored(List* type_name) SERVER_STYLE {
  refuse_if_stored(LookupTypeNameOid(nullptr, makeTypeNameFromNameList(type_name), true));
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
    const Oid relation = AlterTableLookupRelation(statement, lock);
    refuse_on_shell(relation, "make this change to");
    if (command->subtype == AT_AddColumn || command->subtype == AT_DropColumn) {
      refuse_if_stored(get_rel_type_id(relation));
    }
  }
}

void check_published(const List* objects) SERVER_STYLE {
  for (const auto* object : pg::each<PublicationObjSpec>(objects)) {
    if (object->pubobjtype != PUBLICATIONOBJ_TABLE) continue;
    refuse_on_shell(object->pubtable->relation, ShareUpdateExclusiveLock, "publish");
  }
}

void check_utility(Node* statement) SERVER_STYLE {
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
  } else if (IsA(statement, CreatePublicationStmt)) {
    check_published(castNode(CreatePublicationStmt, statement)->pubobjects);
  } else if (IsA(statement, AlterPublicationStmt)) {
    check_published(castNode(AlterPublicationStmt, statement)->pubobjects);
  } else if (IsA(statement, AlterEnumStmt)) {
    const auto* alter = castNode(AlterEnumStmt, statement);
    if (alter->oldVal != nullptr) refuse_if_stored(alter->typeName);
  } else if (IsA(statement, AlterDomainStmt)) {
    // These check the rows: add a constraint, set NOT NULL, validate.
    const auto* alter = castNode(AlterDomainStmt, statement);
    if (std::strchr("COV", alter->subtype) != nullptr) refuse_if_stored(alter->typeName);
  }
}

bool copies_guard(Node* statement) SERVER_STYLE {
  if (!IsA(statement, CreateStatsStmt)) return false;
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

/// The constraint is too new for any cache.
Oid referenced_table(Oid constraint) SERVER_STYLE {
  Relation catalog = table_open(ConstraintRelationId, AccessShareLock);
  ScanKeyData key;
  ScanKeyInit(&key, Anum_pg_constraint_oid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(constraint));
  SysScanDesc scan = systable_beginscan(catalog, ConstraintOidIndexId, true, SnapshotSelf, 1, &key);
  HeapTuple row = systable_getnext(scan);
  const Oid table =
      row != nullptr ? reinterpret_cast<Form_pg_constraint>(GETSTRUCT(row))->confrelid : InvalidOid;
  systable_endscan(scan);
  table_close(catalog, AccessShareLock);
  return table;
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
    refuse_on_shell(referenced_table(object), "create a foreign key to");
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
    const auto shell = to_oid(*row[1]);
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
