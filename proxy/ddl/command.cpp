#include "proxy/ddl/command.hpp"

#include "proxy/catalog/latest.hpp"
#include "proxy/ddl/alter_table.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/ssql/functions.hpp"
#include "proxy/ssql/node_views.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/index.h>
#include <catalog/namespace.h>
#include <catalog/pg_namespace.h>
#include <catalog/pg_proc.h>
#include <commands/tablecmds.h>
#include <parser/parse_type.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
}

namespace geoshard::proxy {
namespace {

bool is_shell(Oid relation) { return pg::call(find_table, relation, nullptr); }

/// The table of an index; any other relation itself.
Oid table_of(Oid relation) SERVER_STYLE {
  return get_rel_relkind(relation) == RELKIND_INDEX ? IndexGetRelation(relation, true) : relation;
}

/// Without a lock, so only a hint.
bool names_shell(const RangeVar* name) SERVER_STYLE {
  return find_table(table_of(RangeVarGetRelid(name, NoLock, true)), nullptr);
}

}  // namespace

void forgo_concurrency(bool is_top_level, const char* command) SERVER_STYLE {
  PreventInTransactionBlock(is_top_level, command);
  ereport(NOTICE, errmsg("CONCURRENTLY has no effect on a distributed table"),
          errdetail("The table is locked while the nodes work, all at once."));
}

bool Command::watch(Oid relation) {
  if (!is_shell(relation)) return false;
  watched_.try_emplace(relation, relation);
  return true;
}

/// The lock comes first, or the table could become a shell while the command waits for it.
bool Command::watch(const RangeVar* name, LOCKMODE lock) {
  return watch(pg::call(RangeVarGetRelidExtended, name, lock, RVR_MISSING_OK,
                        RangeVarCallbackOwnsRelation, nullptr));
}

/// Nodes keep the values of users' types as text, which a change to the type would leave behind.
void Command::recall_tables_storing(Oid type) {
  const List* tables = pg::call(tables_storing, type);
  for (int i = 0; i < list_length(tables); ++i) {
    const Oid table = list_nth_oid(tables, i);
    pg::call(LockRelationOid, table, is_shell(table) ? AccessExclusiveLock : AccessShareLock);
    if (is_shell(table)) recalled_.try_emplace(table, table, false);
  }
}

void Command::recall_tables_storing(List* type_name) {
  recall_tables_storing(pg::call([&] {
    const Oid type = LookupTypeNameOid(nullptr, makeTypeNameFromNameList(type_name), true);
    return OidIsValid(type) && pg_type_ownercheck(type, GetUserId()) ? type : InvalidOid;
  }));
}

void Command::prepare_alter_table(AlterTableStmt* statement) {
  const Oid relation = pg::call(
      [&] { return AlterTableLookupRelation(statement, AlterTableGetLockLevel(statement->cmds)); });
  if (has_subcommand(statement, AT_AddColumn) || has_subcommand(statement, AT_DropColumn)) {
    recall_tables_storing(pg::call(get_rel_type_id, relation));
  }
  TableInfo table;
  if (!pg::call(find_table, relation, &table)) return;
  if (pg::call(needs_local_rows, relation, statement)) {
    recalled_.try_emplace(relation, relation,
                          pg::call(retypes_column, relation, statement, table.geom_attnum));
  } else {
    watch(relation);
  }
}

void Command::prepare_create_index(IndexStmt* statement) {
  LOCKMODE lock = statement->concurrent ? ShareUpdateExclusiveLock : ShareLock;
  if (pg::call(names_shell, statement->relation)) {
    // A unique index needs a new directory, and readers use the old.
    lock = statement->unique ? AccessExclusiveLock : ShareLock;
  }
  if (watch(statement->relation, lock) && statement->concurrent) {
    pg::call(forgo_concurrency, is_top_level_, "CREATE INDEX CONCURRENTLY");
    statement->concurrent = false;
  }
}

void Command::prepare_drop_index(DropStmt* statement) {
  if (!statement->concurrent || list_length(statement->objects) != 1) return;
  pg::call([&] {
    if (!names_shell(makeRangeVarFromNameList(linitial_node(List, statement->objects)))) return;
    forgo_concurrency(is_top_level_, "DROP INDEX CONCURRENTLY");
    statement->concurrent = false;
  });
}

void Command::prepare_rename(const RenameStmt* statement) {
  const ObjectType kind = statement->renameType;
  if (kind == OBJECT_TABLE || kind == OBJECT_COLUMN || kind == OBJECT_ATTRIBUTE) {
    watch(statement->relation, AccessExclusiveLock);
  } else if (kind == OBJECT_INDEX && pg::call(names_shell, statement->relation)) {
    watch(statement->relation, ShareUpdateExclusiveLock);  // ALTER INDEX can rename a table
  } else if (kind == OBJECT_SCHEMA) {
    const Oid schema = pg::call(get_namespace_oid, statement->subname, false);
    if (!pg::call(pg_namespace_ownercheck, schema, GetUserId())) return;
    vacated_schemas_.emplace_back(statement->subname);
    for (const TableInfo& table : all_tables()) {
      if (pg::call(get_rel_namespace, table.shell) != schema) continue;
      pg::call(LockRelationOid, table.shell, AccessExclusiveLock);
      watch(table.shell);
    }
  }
}

void Command::prepare(Node* statement) {
  if (IsA(statement, AlterTableStmt)) {
    prepare_alter_table(castNode(AlterTableStmt, statement));
  } else if (IsA(statement, IndexStmt)) {
    prepare_create_index(castNode(IndexStmt, statement));
  } else if (IsA(statement, DropStmt)) {
    prepare_drop_index(castNode(DropStmt, statement));
  } else if (IsA(statement, RenameStmt)) {
    prepare_rename(castNode(RenameStmt, statement));
  } else if (IsA(statement, AlterObjectSchemaStmt)) {
    const auto* move = castNode(AlterObjectSchemaStmt, statement);
    if (move->objectType == OBJECT_TABLE) watch(move->relation, AccessExclusiveLock);
  } else if (IsA(statement, AlterEnumStmt)) {
    const auto* alter = castNode(AlterEnumStmt, statement);
    if (alter->oldVal != nullptr) recall_tables_storing(alter->typeName);
  } else if (IsA(statement, AlterDomainStmt)) {
    // These check the rows: add a constraint, set NOT NULL, validate.
    const auto* alter = castNode(AlterDomainStmt, statement);
    if (std::strchr("COV", alter->subtype) != nullptr) recall_tables_storing(alter->typeName);
  }
  may_publish_ = IsA(statement, CreatePublicationStmt) || IsA(statement, AlterPublicationStmt);
}

void Command::notice(ObjectAccessType access, Oid catalog, Oid object, int part) {
  const bool drops = access == OAT_DROP;
  if (catalog == RelationRelationId) {
    if (part > 0 && (drops || access == OAT_POST_CREATE)) reshaped_.insert(object);
    if (drops) watch(pg::call(table_of, object));
  } else if (catalog == ProcedureRelationId) {
    if (drops) dropped_functions_.insert(object);
    if (access == OAT_POST_CREATE || access == OAT_POST_ALTER) changed_functions_.insert(object);
  } else if (catalog == NamespaceRelationId && drops) {
    vacated_schemas_.emplace_back(pg::call(get_namespace_name, object));
  }
}

/// A row type that changed by cascade or inheritance was not foreseen.
void Command::check_row_types() const {
  for (const Oid relation : reshaped_) {
    const List* tables = pg::call([&] { return tables_storing(get_rel_type_id(relation)); });
    for (int i = 0; i < list_length(tables); ++i) {
      const Oid table = list_nth_oid(tables, i);
      if (is_shell(table)) refuse_change(table, "change, by cascade, a row type that is stored in");
    }
  }
}

void Command::finish() {
  current = nullptr;
  pg::call(CommandCounterIncrement);
  if (!pg::call(has_catalog)) return;
  check_row_types();
  if (may_publish_) {
    for (const TableInfo& table : all_tables()) check_can_stay_shell(table.shell);
  }
  bool has_reached_nodes = !watched_.empty();
  for (const Oid function : dropped_functions_) has_reached_nodes |= forget_function(function);
  for (const Oid function : changed_functions_) follow_function_change(function);
  if (!vacated_schemas_.empty()) check_function_names();

  for (const auto& [shell, before] : watched_) follow_changes(shell, before);
  for (auto& [shell, recall] : recalled_) recall.finish();
  if (has_reached_nodes) {
    for (const std::string& schema : vacated_schemas_) release_node_schema(schema);
  }
}

}  // namespace geoshard::proxy
