#include "proxy/ddl/hooks.hpp"

#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/command.hpp"
#include "proxy/ddl/copy.hpp"
#include "proxy/ddl/truncate.hpp"
#include "proxy/ddl/upkeep.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/write/hooks.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <access/xact.h>
#include <catalog/dependency.h>
#include <catalog/namespace.h>
#include <catalog/pg_constraint.h>
#include <catalog/pg_inherits.h>
#include <commands/extension.h>
#include <tcop/utility.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

ProcessUtility_hook_type next_utility_hook = nullptr;
object_access_hook_type next_access_hook = nullptr;

/// The arguments of ProcessUtility.
struct Utility {
  PlannedStmt* plan;
  const char* text;
  bool is_read_only;
  ProcessUtilityContext context;
  ParamListInfo parameters;
  QueryEnvironment* environment;
  DestReceiver* destination;
  QueryCompletion* completion;

  [[nodiscard]] Node* statement() const { return plan->utilityStmt; }
  [[nodiscard]] bool is_top_level() const { return context == PROCESS_UTILITY_TOPLEVEL; }

  void make_writable() SERVER_STYLE {
    if (is_read_only) plan = pg::copy_node(plan);
    is_read_only = false;
  }

  void run() const SERVER_STYLE {
    (next_utility_hook != nullptr ? next_utility_hook : standard_ProcessUtility)(
        plan, text, is_read_only, context, parameters, environment, destination, completion);
  }
};

/// Runs our part of a statement whose first part may have committed, and left no snapshot.
template <class Body>
void follow(MemoryContext memory, Body body) SERVER_STYLE {
  MemoryContextSwitchTo(memory);
  PushActiveSnapshot(GetTransactionSnapshot());
  pg::entry(body);
  PopActiveSnapshot();
}

bool is_in_own_script() SERVER_STYLE {
  return creating_extension && CurrentExtensionObject == get_extension_oid(kExtension, true);
}

void run_copy(Utility& utility) SERVER_STYLE {
  const auto* copy = castNode(CopyStmt, utility.statement());
  if (!copy->is_from) {
    utility.plan = with_query_for_shell(utility.plan);
  } else if (const auto rows = try_copy_into_shell(copy, utility.text, utility.environment)) {
    if (utility.completion != nullptr) SetQueryCompletion(utility.completion, CMDTAG_COPY, *rows);
    return;
  }
  utility.run();
}

void run_upkeep(Utility& utility, const RowEstimates& before) SERVER_STYLE {
  MemoryContext memory = CurrentMemoryContext;
  utility.make_writable();
  Node* statement = utility.statement();
  if (IsA(statement, ReindexStmt)) {
    prepare_reindex(castNode(ReindexStmt, statement), utility.is_top_level());
  }
  utility.run();
  follow(memory, [&] {
    if (IsA(statement, VacuumStmt)) {
      follow_vacuum(castNode(VacuumStmt, statement), utility.is_top_level(), before);
    } else if (IsA(statement, ClusterStmt)) {
      follow_cluster(castNode(ClusterStmt, statement), before);
    } else {
      follow_reindex(castNode(ReindexStmt, statement), before);
    }
  });
}

void run_ddl(Utility& utility) {
  MemoryContext memory = CurrentMemoryContext;
  Command command(utility.is_top_level());
  pg::call([&] { utility.make_writable(); });
  command.prepare(utility.statement());
  pg::call([&] {
    utility.run();
    follow(memory, [&] { command.finish(); });
  });
}

/// The parts of a statement belong to it. In a read-only transaction, the server will refuse DDL.
bool is_ddl(const Utility& utility) SERVER_STYLE {
  return utility.context != PROCESS_UTILITY_SUBCOMMAND && !XactReadOnly &&
         !IsA(utility.statement(), ExplainStmt) && !IsA(utility.statement(), ExecuteStmt) &&
         GetCommandLogLevel(utility.statement()) == LOGSTMT_DDL;
}

bool copies_guard(Node* statement) SERVER_STYLE {
  if (!IsA(statement, CreateStatsStmt)) return false;
  const auto* create = castNode(CreateStatsStmt, statement);
  return create->transformed && create->exprs != NIL &&
         is_guard_expression(linitial_node(StatsElem, create->exprs)->expr);
}

/// Until that ends, the catalog is not what this library expects.
bool is_own_update(const Node* statement) SERVER_STYLE {
  return is_in_own_script() ||
         (IsA(statement, AlterExtensionStmt) &&
          std::strcmp(castNode(AlterExtensionStmt, statement)->extname, kExtension) == 0);
}

void process_utility(PlannedStmt* plan, const char* text, bool is_read_only,
                     ProcessUtilityContext context, ParamListInfo parameters,
                     QueryEnvironment* environment, DestReceiver* destination,
                     QueryCompletion* completion) SERVER_STYLE {
  Utility utility{plan,       text,        is_read_only, context,
                  parameters, environment, destination,  completion};
  Node* statement = utility.statement();
  // Nothing may read the catalog in a transaction that has failed.
  if (IsA(statement, TransactionStmt) || !has_catalog() || is_own_update(statement)) {
    utility.run();
    return;
  }
  settle_writes();
  if (IsA(statement, CopyStmt)) {
    run_copy(utility);
  } else if (IsA(statement, VacuumStmt) || IsA(statement, ClusterStmt) ||
             IsA(statement, ReindexStmt)) {
    pg::entry([&] {
      const RowEstimates before;
      pg::call(run_upkeep, utility, before);
    });
  } else if (IsA(statement, TruncateStmt)) {
    pg::entry([&] { run_truncate([&] { utility.run(); }); });
  } else if (is_ddl(utility)) {
    pg::entry([&] { run_ddl(utility); });
  } else if (!copies_guard(statement)) {
    utility.run();
  }
}

void refuse_on_shell(Oid relation, const char* action) SERVER_STYLE {
  if (find_table(relation, nullptr)) pg::entry([&] { refuse_change(relation, action); });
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

bool has_rows(Oid table) SERVER_STYLE {
  if (!OidIsValid(table)) return false;
  Relation catalog = table_open(table, AccessExclusiveLock);
  SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, nullptr, 0, nullptr);
  const bool is_found = systable_getnext(scan) != nullptr;
  systable_endscan(scan);
  table_close(catalog, NoLock);
  return is_found;
}

/// Whichever way the extension is dropped, its catalog goes with it.
void check_catalog_drop(Oid relation) SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_internal", true);
  if (!OidIsValid(schema) || get_rel_namespace(relation) != schema ||
      std::string_view(get_rel_name(relation)).starts_with("directory_")) {
    return;
  }
  if (has_rows(get_relname_relid("distributed_table", schema))) {
    ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
            errmsg("cannot drop extension geoshard while tables are distributed"),
            errhint("Undistribute or drop the tables that the view geoshard.tables lists."));
  }
  if (has_rows(get_relname_relid("distributed_function", schema))) {
    ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
            errmsg("cannot drop extension geoshard while functions are distributed"),
            errhint("Undistribute or drop the functions that the view geoshard.functions lists."));
  }
}

void on_object_access(ObjectAccessType access, Oid catalog, Oid object, int part,
                      void* argument) SERVER_STYLE {
  if (next_access_hook != nullptr) next_access_hook(access, catalog, object, part, argument);
  if (access == OAT_DROP && catalog == RelationRelationId && part == 0) {
    const int flags = static_cast<ObjectAccessDrop*>(argument)->dropflags;
    if ((flags & PERFORM_DELETION_INTERNAL) == 0 && !is_in_own_script()) check_catalog_drop(object);
  } else if (access == OAT_TRUNCATE && has_catalog()) {
    pg::entry([&] { note_truncation(object); });
  } else if (access == OAT_POST_CREATE && catalog == ConstraintRelationId) {
    refuse_on_shell(referenced_table(object), "create a foreign key to");
  } else if (access == OAT_POST_ALTER && catalog == InheritsRelationId) {
    refuse_on_shell(object, "make a partition or child of");
    refuse_on_shell(static_cast<ObjectAccessPostAlter*>(argument)->auxiliary_id, "inherit from");
  }
  if (Command::current != nullptr) {
    pg::entry([&] { Command::current->notice(access, catalog, object, part); });
  }
}

/// Runs when a command has dropped all that it will, by CASCADE too.
void follow_drops() {
  if (pg::call(is_in_own_script)) return;
  const auto affected = run_sql(R"(
      SELECT t.table_id, t.shell::oid, d.object_type, d.object_identity
      FROM pg_event_trigger_dropped_objects() d
      JOIN geoshard_internal.distributed_table t
        ON (d.classid, d.objid) IN (('pg_class'::regclass, t.shell),
                                    ('pg_proc'::regclass, t.key_function))
      WHERE d.objsubid = 0)");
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

void install_utility_hooks() noexcept {
  next_utility_hook = std::exchange(ProcessUtility_hook, process_utility);
  next_access_hook = std::exchange(object_access_hook, on_object_access);
}

}  // namespace geoshard::proxy

GEOSHARD_FUNCTION(geoshard_follow_drops) {
  geoshard::proxy::follow_drops();
  PG_RETURN_NULL();
}
