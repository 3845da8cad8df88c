#include "proxy/ddl/upkeep.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/analyze/analyze.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/command.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/distribute/fragment_definition.hpp"

extern "C" {
#include <access/table.h>
#include <access/tableam.h>
#include <access/xact.h>
#include <catalog/index.h>
#include <catalog/namespace.h>
#include <commands/cluster.h>
#include <commands/defrem.h>
#include <commands/vacuum.h>
#include <storage/bufmgr.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

DefElem* find_option(const List* options, const char* name) {
  DefElem* found = nullptr;
  for (auto* option : pg::each<DefElem>(options)) {
    if (std::strcmp(option->defname, name) == 0) found = option;
  }
  return found;
}

bool is_on(const List* options, const char* name) SERVER_STYLE {
  DefElem* option = find_option(options, name);
  return option != nullptr && defGetBoolean(option);
}

Oid find_relation(const RangeVar* name) SERVER_STYLE {
  return RangeVarGetRelid(name, NoLock, true);
}

bool owns(Oid relation) { return pg::call(pg_class_ownercheck, relation, GetUserId()); }

/// Nothing if it is not a shell, or is one no longer.
std::optional<TableInfo> lock_shell(Oid relation, LOCKMODE lock, bool skips_if_locked = false) {
  TableInfo table;
  const bool is_held = pg::call([&] {
    if (!find_table(relation, nullptr)) return false;
    if (!skips_if_locked) {
      LockRelationOid(relation, lock);
    } else if (!ConditionalLockRelationOid(relation, lock)) {
      return false;
    }
    return find_table(relation, &table);
  });
  return is_held ? std::optional(table) : std::nullopt;
}

/// A command on many tables takes a transaction for each, as the server's own part did, so that it
/// holds one table's locks at a time.
void start_next_transaction() SERVER_STYLE {
  MemoryContext memory = CurrentMemoryContext;
  PopActiveSnapshot();
  CommitTransactionCommand();
  StartTransactionCommand();
  PushActiveSnapshot(GetTransactionSnapshot());
  MemoryContextSwitchTo(memory);
}

/// The shells, with the columns to analyze.
std::vector<std::pair<Oid, List*>> vacuum_targets(const VacuumStmt* statement) {
  std::vector<std::pair<Oid, List*>> targets;
  for (const auto* named : pg::each<VacuumRelation>(statement->rels)) {
    targets.emplace_back(pg::call(find_relation, named->relation), named->va_cols);
  }
  if (statement->rels == NIL) {
    for (const TableInfo& table : all_tables()) targets.emplace_back(table.shell, NIL);
  }
  std::erase_if(targets, [](const auto& target) {
    return !pg::call(find_table, target.first, nullptr) ||
           !(owns(target.first) || pg::call(pg_database_ownercheck, MyDatabaseId, GetUserId()));
  });
  return targets;
}

/// The directory belongs to the extension, so VACUUM itself would skip it for a table's owner.
void vacuum_directory(Oid directory, const List* options) SERVER_STYLE {
  if (is_on(options, "full")) {
    ClusterParams parameters{};
    cluster_rel(directory, InvalidOid, &parameters);
    return;
  }
  const int age = is_on(options, "freeze") ? 0 : -1;
  VacuumParams parameters{.options = VACOPT_VACUUM,
                          .freeze_min_age = age,
                          .freeze_table_age = age,
                          .multixact_freeze_min_age = age,
                          .multixact_freeze_table_age = age,
                          .log_min_duration = -1,
                          .index_cleanup = VACOPTVALUE_AUTO,
                          .truncate = VACOPTVALUE_DISABLED,
                          .nworkers = -1};
  Relation table = table_open(directory, ShareUpdateExclusiveLock);
  table_relation_vacuum(table, &parameters, GetAccessStrategy(BAS_VACUUM));
  table_close(table, NoLock);
}

void vacuum_table(const TableInfo& table, const List* options) {
  std::string passed;
  for (auto* option : pg::each<DefElem>(options)) {
    if (std::strcmp(option->defname, "analyze") == 0) continue;
    passed += (passed.empty() ? "(" : ", ") + quoted_name(option->defname);
    if (option->arg == nullptr) continue;
    const char* value = pg::call(defGetString, option);
    passed += std::string(" ") +
              (IsA(option->arg, Integer) ? value : pg::call(quote_literal_cstr, value));
  }
  if (!passed.empty()) passed += ") ";

  std::vector<pg::ReplyPtr> replies;
  for (const auto& [node, storages] : holdings_of(table)) {
    std::string fragments;
    for (const int64_t storage : storages) {
      fragments += (fragments.empty() ? "" : ", ") + storage_name(storage);
    }
    // VACUUM cannot run in a transaction block, and is allowed in a read-only session.
    replies.push_back(connection_for_read(node)->send({"VACUUM " + passed + fragments}));
  }
  pg::call(vacuum_directory, table.directory, options);
  pg::await(replies);
}

std::optional<std::string> clustered_index(Oid shell) {
  return sql_value("SELECT indexrelid FROM pg_index WHERE indrelid = $1::oid AND indisclustered",
                   {std::to_string(shell)});
}

void cluster_table(Oid shell, const RowEstimates& before) {
  const auto table = lock_shell(shell, AccessExclusiveLock);
  const auto index = table ? clustered_index(shell) : std::nullopt;
  if (!index) return;
  before.restore(shell);
  const BuiltIndexes built(*table);
  on_fragments(*table, [&](NodeId node, int64_t storage) {
    if (!built.of(node, storage).contains(to_oid(*index))) {
      refuse_change(shell, "use an index that the nodes lack to cluster");
    }
    return std::vector{"CLUSTER " + storage_name(storage) + " USING " +
                       NodeIndex::name(storage, to_oid(*index))};
  });
}

/// All indexes, if `only` is invalid. This also builds any that the nodes could not build before.
void reindex_table(const TableInfo& table, Oid only) {
  const BuiltIndexes built(table);
  on_fragments(table, [&](NodeId node, int64_t storage) -> std::vector<std::string> {
    if (!OidIsValid(only)) return {"REINDEX TABLE " + storage_name(storage)};
    if (!built.of(node, storage).contains(only)) return {};
    return {"REINDEX INDEX geoshard_data." + NodeIndex::name(storage, only)};
  });
  Relation shell = pg::call(table_open, table.shell, NoLock);
  sync_indexes(shell, table, OidIsValid(only) ? std::set{only} : indexes_of(shell));
  pg::call(table_close, shell, NoLock);
  const Oid key = OidIsValid(only) ? pg::call(directory_index, table, only) : InvalidOid;
  if (!OidIsValid(only)) run_sql("REINDEX TABLE " + qualified_name(table.directory));
  if (OidIsValid(key)) run_sql("REINDEX INDEX " + qualified_name(key));
}

Oid reindexed_table(const ReindexStmt* statement) SERVER_STYLE {
  const Oid relation = find_relation(statement->relation);
  return statement->kind == REINDEX_OBJECT_INDEX ? IndexGetRelation(relation, true) : relation;
}

}  // namespace

void follow_vacuum(const VacuumStmt* statement, bool is_top_level, const RowEstimates& before) {
  const List* options = statement->options;
  const bool skips_locked = pg::call(is_on, options, "skip_locked");
  const auto targets = vacuum_targets(statement);
  const bool may_commit = targets.size() > 1 && !pg::call(IsInTransactionBlock, is_top_level);
  for (const auto& [shell, columns] : targets) {
    const LOCKMODE lock =
        pg::call(is_on, options, "full") ? AccessExclusiveLock : ShareUpdateExclusiveLock;
    const auto table = lock_shell(shell, lock, skips_locked);
    if (!table) continue;
    before.restore(shell);
    if (statement->is_vacuumcmd) vacuum_table(*table, options);
    if (!statement->is_vacuumcmd || pg::call(is_on, options, "analyze")) {
      analyze_table(*table, columns, pg::call(is_on, options, "verbose"));
    }
    if (may_commit) pg::call(start_next_transaction);
  }
}

void follow_cluster(const ClusterStmt* statement, const RowEstimates& before) {
  if (statement->relation != nullptr) {
    cluster_table(pg::call(find_relation, statement->relation), before);
    return;
  }
  for (const TableInfo& table : all_tables()) {
    if (!clustered_index(table.shell) || !owns(table.shell)) continue;
    cluster_table(table.shell, before);
    pg::call(start_next_transaction);
  }
}

void prepare_reindex(ReindexStmt* statement, bool is_top_level) SERVER_STYLE {
  if (statement->relation == nullptr) return;
  const Oid table = reindexed_table(statement);
  if (!find_table(table, nullptr) || !pg_class_ownercheck(table, GetUserId())) return;
  if (is_on(statement->params, "concurrently")) {
    forgo_concurrency(is_top_level, "REINDEX CONCURRENTLY");
    statement->params = lappend(
        statement->params, makeDefElem(pstrdup("concurrently"), pg::as_node(makeInteger(0)), -1));
  }
  // Readers could not plan on a node, and must wait here, where a deadlock would be seen.
  LockRelationOid(table, AccessExclusiveLock);
}

void follow_reindex(const ReindexStmt* statement, const RowEstimates& before) {
  const auto reindex = [&](Oid shell, Oid only) {
    const auto table = lock_shell(shell, AccessExclusiveLock);
    if (!table) return;
    before.restore(shell);
    reindex_table(*table, only);
  };
  if (statement->relation != nullptr) {
    const bool is_one = statement->kind == REINDEX_OBJECT_INDEX;
    reindex(pg::call(reindexed_table, statement),
            is_one ? pg::call(find_relation, statement->relation) : InvalidOid);
  } else if (statement->kind != REINDEX_OBJECT_SYSTEM) {
    const bool is_schema = statement->kind == REINDEX_OBJECT_SCHEMA;
    const Oid schema = is_schema ? pg::call(get_namespace_oid, statement->name, false) : InvalidOid;
    for (const TableInfo& table : all_tables()) {
      if (is_schema && pg::call(get_rel_namespace, table.shell) != schema) continue;
      reindex(table.shell, InvalidOid);
      pg::call(start_next_transaction);
    }
  }
}

}  // namespace geoshard::proxy
