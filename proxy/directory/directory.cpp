#include "proxy/directory/directory.hpp"

#include <algorithm>
#include <map>

#include "extension/pg/extension_member.hpp"
#include "extension/pg/postgis.hpp"
#include "proxy/catalog/sql.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <access/xact.h>
#include <catalog/dependency.h>
#include <catalog/index.h>
#include <catalog/namespace.h>
#include <catalog/pg_constraint.h>
#include <catalog/pg_depend.h>
#include <executor/executor.h>
#include <utils/fmgroids.h>
#include <utils/inval.h>
#include <utils/rel.h>
#include <utils/rls.h>
#include <utils/ruleutils.h>
#include <utils/snapmgr.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

/// The automatic dependencies of an object, or of its columns: a list of pg_depend rows.
List* automatic_dependencies(Oid object_catalog, Oid object) SERVER_STYLE {
  Relation catalog = table_open(DependRelationId, AccessShareLock);
  ScanKeyData keys[2];
  ScanKeyInit(&keys[0], Anum_pg_depend_classid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(object_catalog));
  ScanKeyInit(&keys[1], Anum_pg_depend_objid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(object));
  SysScanDesc scan = systable_beginscan(catalog, DependDependerIndexId, true, nullptr, 2, keys);
  List* found = NIL;
  while (HeapTuple tuple = systable_getnext(scan)) {
    const auto* row = reinterpret_cast<Form_pg_depend>(GETSTRUCT(tuple));
    if (row->deptype != DEPENDENCY_AUTO) continue;
    found = lappend(found, std::memcpy(palloc(sizeof *row), row, sizeof *row));
  }
  systable_endscan(scan);
  table_close(catalog, AccessShareLock);
  return found;
}

Oid index_needed_by(Oid object_catalog, Oid object) SERVER_STYLE {
  for (const auto* row :
       pg::each<FormData_pg_depend>(automatic_dependencies(object_catalog, object))) {
    if (row->refclassid == RelationRelationId && get_rel_relkind(row->refobjid) == RELKIND_INDEX) {
      return row->refobjid;
    }
  }
  return InvalidOid;
}

void depend(const ObjectAddress& dependent, const ObjectAddress& referenced) SERVER_STYLE {
  recordDependencyOn(&dependent, &referenced, DEPENDENCY_AUTO);
  CommandCounterIncrement();
}

/// The DDL of a unique index's part in the directory.
struct KeyDefinition {
  Oid shell_index;
  std::string name;
  std::vector<std::pair<std::string, std::string>> columns;  // names and types
  std::string elements;
  std::string nulls;
  std::string deferral;
  std::string predicate;
};

const char* key_type_name(Oid declared) SERVER_STYLE {
  const Oid type = getBaseType(declared);
  if (type == pg::find_postgis()->geometry) return "geoshard_internal.unlisted_geometry";
  if (type == pg::find_postgis()->geography) return "geoshard_internal.unlisted_geography";
  return format_type_extended(type, -1, FORMAT_TYPE_TYPEMOD_GIVEN | FORMAT_TYPE_FORCE_QUALIFY);
}

std::vector<KeyDefinition> define_keys(Relation shell) {
  const auto rows = run_sql(R"(
      SELECT i.indexrelid, k.n,
             CASE WHEN i.indnullsnotdistinct THEN ' NULLS NOT DISTINCT' ELSE '' END,
             CASE WHEN i.indimmediate THEN ''
                  WHEN u.condeferred THEN ' DEFERRABLE INITIALLY DEFERRED' ELSE ' DEFERRABLE' END,
             i.indpred IS NOT NULL,
             -- An index holds a name as a cstring.
             coalesce(own.atttypid, nullif(held.atttypid, 'cstring'::regtype), c.opcintype),
             CASE WHEN k.collid = 0 THEN '' ELSE ' COLLATE ' || k.collid::regcollation END,
             format(' %s.%I', c.opcnamespace::regnamespace, c.opcname)
      FROM pg_index i
      CROSS JOIN unnest(i.indkey::int2[], i.indclass::oid[], i.indcollation::oid[])
           WITH ORDINALITY k (attnum, class, collid, n)
      JOIN pg_opclass c ON c.oid = k.class
      JOIN pg_attribute held ON held.attrelid = i.indexrelid AND held.attnum = k.n
      LEFT JOIN pg_attribute own ON own.attrelid = i.indrelid AND own.attnum = k.attnum
      LEFT JOIN pg_constraint u ON u.conindid = i.indexrelid AND u.contype IN ('p', 'u')
      WHERE i.indrelid = $1::oid AND i.indisunique AND i.indisvalid
      ORDER BY 1, 2)",
                            {std::to_string(RelationGetRelid(shell))});
  std::vector<KeyDefinition> keys;
  for (const pg::TextRow& row : rows) {
    if (row[1] == "1") {
      const std::string name = "key" + std::to_string(keys.size() + 1);
      keys.push_back({.shell_index = to_oid(*row[0]),
                      .name = name,
                      .nulls = *row[2],
                      .deferral = *row[3],
                      .predicate = row[4] == "t" ? name + "_applies" : ""});
    }
    KeyDefinition& key = keys.back();
    const std::string column = key.name + "_" + *row[1];
    key.columns.emplace_back(column, pg::call(key_type_name, to_oid(*row[5])) + *row[6]);
    // A constraint takes no operator class, and only a constraint can be deferred.
    key.elements += (row[1] == "1" ? "" : ", ") + column + (key.deferral.empty() ? *row[7] : "");
  }
  for (KeyDefinition& key : keys) {
    if (!key.predicate.empty()) key.columns.emplace_back(key.predicate, "boolean");
  }
  return keys;
}

Oid internal_relation(const std::string& name) {
  return pg::call([&] {
    return get_relname_relid(name.c_str(), get_namespace_oid("geoshard_internal", false));
  });
}

/// Makes a deferrable key answer to SET CONSTRAINTS, and fail, under the name of the shell's.
void defer_with_shell(Oid directory, Oid index, Oid shell_index) {
  run_sql(R"(
      UPDATE pg_trigger
      SET tgconstraint = $2::oid, tgfoid = 'geoshard_internal.recheck_key()'::regprocedure
      WHERE tgconstrindid = $1::oid)",
          {std::to_string(index), std::to_string(pg::call(get_index_constraint, shell_index))});
  pg::call(CacheInvalidateRelcacheByRelid, directory);
}

Relation create_directory(Relation shell, TableId table, int64_t next_row_id) {
  const std::string name = "directory_" + std::to_string(table);
  const std::vector<KeyDefinition> keys = define_keys(shell);
  std::string columns;
  std::string no_statistics = "ALTER key SET STATISTICS 0";
  for (const KeyDefinition& key : keys) {
    columns += ", CONSTRAINT " + key.name + " CHECK (true)";
    for (const auto& [column, type] : key.columns) {
      columns += ", " + column + " " + type;
      no_statistics += ", ALTER " + column + " SET STATISTICS 0";
    }
  }
  run_sql("CREATE TABLE geoshard_internal." + name +
          " (row_id bigint GENERATED BY DEFAULT AS IDENTITY (START " + std::to_string(next_row_id) +
          " MAXVALUE " + std::to_string(kRowIdLimit - 1) + "), key bigint NOT NULL" + columns +
          ") USING heap");
  // No query is planned on it, and analysing a range type would run a user's function.
  run_sql("ALTER TABLE geoshard_internal." + name + " " + no_statistics);

  const Oid directory = internal_relation(name);
  pg::call(pg::add_extension_member, kExtension, RelationRelationId, directory);
  // pg_dump puts tables before indexes, and would find a loop if a column depended on one directly.
  // It knows how to undo a loop that passes through a check constraint.
  int column = kDirectoryKey;
  for (const KeyDefinition& key : keys) {
    const ObjectAddress link{
        ConstraintRelationId,
        pg::call(get_relation_constraint_oid, directory, key.name.c_str(), false), 0};
    pg::call(depend, link, ObjectAddress{RelationRelationId, key.shell_index, 0});
    for (size_t i = 0; i < key.columns.size(); ++i) {
      pg::call(depend, ObjectAddress{RelationRelationId, directory, ++column}, link);
    }
  }
  return pg::call(table_open, directory, AccessExclusiveLock);
}

/// Reports a duplicate as the shell's index would have.
void build_key(const KeyDefinition& key, const std::string& command) {
  const Oid shell = pg::call(IndexGetRelation, key.shell_index, false);
  const std::string name = pg::call(get_rel_name, key.shell_index);
  const std::string columns = pg::call(pg_get_indexdef_columns, key.shell_index, true);
  const bool hides_values = pg::call(check_enable_rls, shell, InvalidOid, true) == RLS_ENABLED;
  try {
    run_sql(command);
  } catch (const pg::ServerError& error) {
    if (error.data().sqlerrcode != ERRCODE_UNIQUE_VIOLATION) throw;
    const std::string detail = error.data().detail != nullptr ? error.data().detail : "";
    const size_t values = detail.find(")=(");
    throw Error("23505", "could not create unique index \"" + name + "\"")
        .with_detail(hides_values || values == std::string::npos
                         ? "Duplicate keys exist."
                         : "Key (" + columns + detail.substr(values));
  }
}

}  // namespace

Oid shell_index_of(Oid directory_index) SERVER_STYLE {
  return index_needed_by(RelationRelationId, directory_index);
}

Oid directory_index(const TableInfo& table, Oid shell_index) SERVER_STYLE {
  Relation directory = table_open(table.directory, AccessShareLock);
  List* indexes = RelationGetIndexList(directory);
  table_close(directory, NoLock);
  for (int i = 0; i < list_length(indexes); ++i) {
    const Oid index = list_nth_oid(indexes, i);
    if (shell_index_of(index) == shell_index) return index;
  }
  return InvalidOid;
}

bool is_newer_than(Relation directory, Snapshot snapshot) SERVER_STYLE {
  // Unlike its row in pg_class, that of its row type is never written again.
  HeapTuple type = SearchSysCache1(TYPEOID, ObjectIdGetDatum(directory->rd_rel->reltype));
  const TransactionId builder = HeapTupleHeaderGetXmin(type->t_data);
  ReleaseSysCache(type);
  return IsMVCCSnapshot(snapshot) && !TransactionIdIsCurrentTransactionId(builder) &&
         XidInMVCCSnapshot(builder, snapshot);
}

DirectoryRowMaker::DirectoryRowMaker(Relation directory, EState* executor)
    : executor_(executor), column_count_(RelationGetNumberOfAttributes(directory)) {
  const pg::ContextScope scope(executor->es_query_cxt);
  std::map<Oid, int> first_columns;
  const List* found =
      pg::call(automatic_dependencies, RelationRelationId, RelationGetRelid(directory));
  for (const auto* row : pg::each<FormData_pg_depend>(found)) {
    if (row->refclassid != ConstraintRelationId) continue;
    const Oid shell_index = pg::call(index_needed_by, ConstraintRelationId, row->refobjid);
    int& first = first_columns.try_emplace(shell_index, row->objsubid).first->second;
    first = std::min(first, row->objsubid);
  }
  for (const auto& entry : first_columns) {
    keys_.push_back(pg::call([&] {
      Relation index = index_open(entry.first, AccessShareLock);
      IndexInfo* info = BuildIndexInfo(index);
      const bool is_partial = !heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, nullptr);
      index_close(index, NoLock);
      return Key{info, is_partial, ExecPrepareQual(info->ii_Predicate, executor), entry.second - 1};
    }));
  }
}

void DirectoryRowMaker::make(TupleTableSlot* row, const Position& position, Datum* values,
                             bool* nulls) const {
  std::fill_n(nulls, column_count_, true);
  const auto set = [&](int column, Datum value, bool is_null) {
    values[column] = value;
    nulls[column] = is_null;
  };
  set(kDirectoryRowId - 1, Int64GetDatum(position.row_id), false);
  set(kDirectoryKey - 1, Int64GetDatum(position.key), false);
  pg::call([&] {
    ExprContext* context = GetPerTupleExprContext(executor_);
    context->ecxt_scantuple = row;
    for (const Key& key : keys_) {
      const int count = key.index->ii_NumIndexKeyAttrs;
      if (key.is_partial) {
        if (!ExecQual(key.predicate, context)) continue;
        set(key.first_column + count, BoolGetDatum(true), false);
      }
      Datum held[INDEX_MAX_KEYS];
      bool is_null[INDEX_MAX_KEYS];
      FormIndexDatum(key.index, row, executor_, held, is_null);
      for (int i = 0; i < count; ++i) set(key.first_column + i, held[i], is_null[i]);
    }
  });
}

DirectoryBuilder::DirectoryBuilder(Relation shell, TableId table, int64_t next_row_id,
                                   EState* executor)
    : shell_(shell),
      directory_(create_directory(shell, table, next_row_id)),
      maker_(directory_, executor),
      loader_(directory_),
      values_(pg::call(pg::allocate<Datum>, size_t{MaxHeapAttributeNumber})),
      nulls_(pg::call(pg::allocate<bool>, size_t{MaxHeapAttributeNumber})) {}

void DirectoryBuilder::add(TupleTableSlot* row, const Position& position) {
  maker_.make(row, position, values_, nulls_);
  loader_.add(values_, nulls_);
}

Oid DirectoryBuilder::finish() {
  loader_.finish();
  const Oid directory = RelationGetRelid(directory_);
  const std::string name = RelationGetRelationName(directory_);
  const std::string table = qualified_name(directory);
  pg::call(table_close, directory_, NoLock);

  run_sql("ALTER TABLE " + table + " ADD PRIMARY KEY (row_id)");
  for (const KeyDefinition& key : define_keys(shell_)) {
    const std::string index = name + "_" + key.name;
    const std::string elements = " (" + key.elements + ")";
    build_key(key, key.deferral.empty()
                       ? "CREATE UNIQUE INDEX " + index + " ON " + table + elements + key.nulls +
                             (key.predicate.empty() ? "" : " WHERE " + key.predicate)
                       : "ALTER TABLE " + table + " ADD CONSTRAINT " + index + " UNIQUE" +
                             key.nulls + elements + key.deferral);
    pg::call(depend, ObjectAddress{RelationRelationId, internal_relation(index), 0},
             ObjectAddress{RelationRelationId, key.shell_index, 0});
    if (!key.deferral.empty())
      defer_with_shell(directory, internal_relation(index), key.shell_index);
  }
  return directory;
}

void drop_directory(Oid directory) {
  pg::call(pg::drop_extension_member, RelationRelationId, directory);
}

}  // namespace geoshard::proxy
