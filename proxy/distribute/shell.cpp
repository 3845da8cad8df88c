#include "proxy/distribute/shell.hpp"

#include "proxy/catalog/catalog.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/dump_guard.hpp"

extern "C" {
#include <access/table.h>
#include <access/tableam.h>
#include <access/xact.h>
#include <catalog/dependency.h>
#include <catalog/index.h>
#include <catalog/namespace.h>
#include <catalog/pg_trigger.h>
#include <commands/tablecmds.h>
#include <commands/trigger.h>
#include <pgstat.h>
#include <storage/lmgr.h>
#include <storage/predicate.h>
#include <tcop/utility.h>
#include <utils/acl.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr const char* kSchema = "geoshard_internal";
constexpr const char* kWriteGuard = "refuse_write";
constexpr const char* kWriteGuardName = "geoshard_guard";  // to which the server adds a number
constexpr const char* kTruncateGuard = "follow_truncate";
constexpr const char* kReadGuard = "require_library";

/// Each row is what the table is or has, and what to do about it.
constexpr const char* kObstacles = R"(
    SELECT 'it is temporary', NULL FROM pg_class WHERE oid = $1::oid AND relpersistence = 't'
    UNION ALL
    SELECT 'it is a system table', NULL WHERE $1::oid < 16384
    UNION ALL
    SELECT 'it is a typed table', 'Use ALTER TABLE ... NOT OF first.'
    FROM pg_class WHERE oid = $1::oid AND reloftype <> 0
    UNION ALL
    SELECT format('it belongs to %s', pg_describe_object(refclassid, refobjid, 0)), NULL
    FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = $1::oid AND deptype = 'e'
    UNION ALL
    SELECT format('it is a partition or child of table %s', inhparent::regclass),
           'Detach it first.'
    FROM pg_inherits WHERE inhrelid = $1::oid
    UNION ALL
    SELECT format('table %s inherits from it', inhrelid::regclass),
           'Use ALTER TABLE ... NO INHERIT first.'
    FROM pg_inherits WHERE inhparent = $1::oid
    UNION ALL
    SELECT format('foreign key "%s" of table %s refers to it', conname, conrelid::regclass),
           'Drop the constraint first.'
    FROM pg_constraint WHERE confrelid = $1::oid
    UNION ALL
    SELECT format('it has exclusion constraint "%s"', conname), 'Drop the constraint first.'
    FROM pg_constraint WHERE conrelid = $1::oid AND contype = 'x'
    UNION ALL
    SELECT format('it is in publication "%s"', pubname), 'Remove it from the publication first.'
    FROM pg_publication p, pg_get_publication_tables(p.pubname) t WHERE t.relid = $1::oid
    UNION ALL
    SELECT format('subscription "%s" writes to it', subname), NULL
    FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid WHERE srrelid = $1::oid
    UNION ALL
    SELECT format('the name of its column "%s" is reserved', attname), 'Rename the column first.'
    FROM pg_attribute WHERE attrelid = $1::oid AND attname = $2)";

void check_owner(Oid table) SERVER_STYLE {
  if (pg_class_ownercheck(table, GetUserId())) return;
  aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(get_rel_relkind(table)),
                 get_rel_name(table));
}

/// Being internal, the trigger is neither dumped nor shown, and only a superuser can disable it.
void create_write_guard(Relation shell, Oid function, bool for_each_row) SERVER_STYLE {
  auto* trigger = makeNode(CreateTrigStmt);
  trigger->trigname = pstrdup(kWriteGuardName);
  trigger->timing = TRIGGER_TYPE_BEFORE;
  trigger->row = for_each_row;
  trigger->events = TRIGGER_TYPE_INSERT;
  if (!for_each_row) {
    trigger->events |= TRIGGER_TYPE_UPDATE | TRIGGER_TYPE_DELETE;
  }
  CreateTriggerFiringOn(trigger, nullptr, RelationGetRelid(shell), InvalidOid, InvalidOid,
                        InvalidOid, function, InvalidOid, nullptr, true, false,
                        TRIGGER_FIRES_ALWAYS);
  CommandCounterIncrement();
}

/// Triggers fire in the order of their names, so the user's find the table empty.
void create_truncate_guard(Relation shell, Oid function) SERVER_STYLE {
  auto* trigger = makeNode(CreateTrigStmt);
  trigger->trigname = pstrdup("!geoshard_truncate");
  trigger->timing = TRIGGER_TYPE_AFTER;
  trigger->events = TRIGGER_TYPE_TRUNCATE;
  CreateTriggerFiringOn(trigger, nullptr, RelationGetRelid(shell), InvalidOid, InvalidOid,
                        InvalidOid, function, InvalidOid, nullptr, true, false,
                        TRIGGER_FIRES_ALWAYS);
  CommandCounterIncrement();
}

std::string internal_function(const char* name) { return std::string(kSchema) + "." + name + "()"; }

}  // namespace

Relation open_to_manage(Oid table, const char* command) {
  return pg::call([&] {
    PreventCommandIfReadOnly(command);
    // Before the lock, so that a stranger cannot hold others up, and again after it.
    check_owner(table);
    LockRelationOid(table, AccessExclusiveLock);
    check_owner(table);
    const char kind = get_rel_relkind(table);
    if (kind == '\0') {
      ereport(ERROR, errcode(ERRCODE_UNDEFINED_TABLE),
              errmsg("relation with OID %u does not exist", table));
    }
    if (kind != RELKIND_RELATION) {
      ereport(ERROR,
              errcode(kind == RELKIND_PARTITIONED_TABLE ? ERRCODE_FEATURE_NOT_SUPPORTED
                                                        : ERRCODE_WRONG_OBJECT_TYPE),
              errmsg("\"%s\" is not an ordinary table", get_rel_name(table)),
              errdetail_relkind_not_supported(kind));
    }
    Relation opened = table_open(table, NoLock);
    CheckTableNotInUse(opened, command);
    return opened;
  });
}

void check_can_be_shell(Relation table) {
  const Oid id = RelationGetRelid(table);
  if (TableInfo known; pg::call(find_table, id, &known)) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "table " + table_label(id) + " is already " +
                    (known.is_replicated ? "replicated" : "distributed"))
        .with_hint("Call geoshard.undistribute first.");
  }
  const std::vector<pg::TextRow> found = run_sql(kObstacles, {std::to_string(id), kRowIdColumn});
  if (found.empty()) return;
  throw Error(sqlstate::kFeatureNotSupported,
              "cannot distribute table " + table_label(id) + " because " + *found[0][0])
      .with_hint(found[0][1].value_or(""));
}

void check_can_stay_shell(Oid shell) {
  const auto found = sql_value(kObstacles, {std::to_string(shell), kRowIdColumn});
  if (!found) return;
  throw Error(sqlstate::kFeatureNotSupported,
              "cannot change distributed table " + table_label(shell) + " so that " + *found)
      .with_hint("Only a local table can be so. Call geoshard.undistribute first.");
}

void scan_rows(Relation table, const std::function<void(TupleTableSlot*)>& visit) {
  // After an error, the resource owner releases all of these.
  pg::call([&] {
    Snapshot snapshot = RegisterSnapshot(GetLatestSnapshot());
    TableScanDesc scan = table_beginscan_strat(table, snapshot, 0, nullptr, true, false);
    TupleTableSlot* row = table_slot_create(table, nullptr);
    MemoryContext context =
        AllocSetContextCreate(CurrentMemoryContext, "geoshard row", ALLOCSET_DEFAULT_SIZES);
    while (table_scan_getnextslot(scan, ForwardScanDirection, row)) {
      CHECK_FOR_INTERRUPTS();
      slot_getallattrs(row);
      MemoryContext previous = MemoryContextSwitchTo(context);
      visit(row);
      MemoryContextSwitchTo(previous);
      MemoryContextReset(context);
    }
    MemoryContextDelete(context);
    ExecDropSingleTupleTableSlot(row);
    table_endscan(scan);
    UnregisterSnapshot(snapshot);
  });
}

void replace_storage(Relation table, const std::function<void()>& fill) {
  const auto reindex = [&](Oid relation) {
    ReindexParams parameters{};
    pg::call(reindex_relation, relation, 0, &parameters);
  };
  const Oid toast = table->rd_rel->reltoastrelid;
  pg::call([&] {
    CheckTableForSerializableConflictIn(table);
    RelationSetNewRelfilenode(table, table->rd_rel->relpersistence);
    pgstat_count_truncate(table);
    if (!OidIsValid(toast)) return;
    Relation overflow = table_open(toast, AccessExclusiveLock);
    RelationSetNewRelfilenode(overflow, overflow->rd_rel->relpersistence);
    table_close(overflow, NoLock);
  });
  // Storing a large value uses this index.
  if (OidIsValid(toast)) reindex(toast);
  fill();
  pg::call(CommandCounterIncrement);
  reindex(RelationGetRelid(table));
}

void add_guards(Relation shell) {
  const Oid id = RelationGetRelid(shell);
  const auto function = sql_value("SELECT $1::regprocedure::oid", {internal_function(kWriteGuard)});
  // Logical replication fires no statement triggers.
  for (const bool for_each_row : {false, true}) {
    pg::call(create_write_guard, shell, to_oid(*function), for_each_row);
  }
  const auto follower =
      sql_value("SELECT $1::regprocedure::oid", {internal_function(kTruncateGuard)});
  pg::call(create_truncate_guard, shell, to_oid(*follower));
  // The planner simplifies the expressions of a table's statistics objects, so it calls the
  // function, and so loads the library, which refuses to be loaded late. pg_dump skips pg_catalog.
  run_sql("CREATE STATISTICS pg_catalog.geoshard_guard_" + std::to_string(id) + " ON (" +
          internal_function(kReadGuard) + ") FROM " + qualified_name(id));
  try_list_shells_for_dump();
}

void drop_guards(Relation shell) {
  const auto guards =
      run_sql(R"(
      SELECT tableoid, oid FROM pg_trigger
      WHERE tgrelid = $1::oid AND tgfoid IN ($2::regprocedure, $4::regprocedure)
      UNION ALL
      SELECT s.tableoid, s.oid FROM pg_statistic_ext s
      JOIN pg_depend d ON (d.classid, d.objid) = (s.tableoid, s.oid)
      WHERE s.stxrelid = $1::oid AND d.refclassid = 'pg_proc'::regclass
        AND d.refobjid = $3::regprocedure)",
              {std::to_string(RelationGetRelid(shell)), internal_function(kWriteGuard),
               internal_function(kReadGuard), internal_function(kTruncateGuard)});
  for (const pg::TextRow& guard : guards) {
    const ObjectAddress object{to_oid(*guard[0]), to_oid(*guard[1]), 0};
    pg::call(performDeletion, &object, DROP_RESTRICT, PERFORM_DELETION_INTERNAL);
  }
}

bool is_write_guard(const Trigger& trigger) {
  return trigger.tgisinternal && std::string_view(trigger.tgname).starts_with(kWriteGuardName);
}

bool is_guard_expression(const Node* expression) SERVER_STYLE {
  if (expression == nullptr || !IsA(expression, FuncExpr)) return false;
  const Oid function = reinterpret_cast<const FuncExpr*>(expression)->funcid;
  return get_func_namespace(function) == get_namespace_oid(kSchema, true) &&
         std::strcmp(get_func_name(function), kReadGuard) == 0;
}

}  // namespace geoshard::proxy

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_require_library) { PG_RETURN_BOOL(true); }

GEOSHARD_FUNCTION(geoshard_refuse_write) {
  if (!CALLED_AS_TRIGGER(fcinfo)) throw Error(sqlstate::kInternalError, "not called as a trigger");
  const Oid shell = RelationGetRelid(reinterpret_cast<TriggerData*>(fcinfo->context)->tg_relation);
  throw Error(sqlstate::kFeatureNotSupported,
              "cannot write to distributed table " + proxy::table_label(shell) + " in this way")
      .with_hint("Use INSERT, UPDATE, DELETE or COPY on a server that has loaded geoshard.");
}
