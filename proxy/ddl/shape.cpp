#include "proxy/ddl/shape.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "proxy/analyze/row_estimate.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/ddl/rewrite.hpp"
#include "proxy/ddl/validate.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rtree/build.hpp"
#include "proxy/ssql/node_views.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <commands/trigger.h>
#include <utils/inval.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

/// What the existing rows have in a new column, as SQL for a node. The server has worked it out.
const char* initial_value(Relation shell, AttrNumber attnum) SERVER_STYLE {
  bool is_null = true;
  const Datum value = getmissingattr(RelationGetDescr(shell), attnum, &is_null);
  if (is_null) return "NULL";
  const Oid type = getBaseType(TupleDescAttr(RelationGetDescr(shell), attnum - 1)->atttypid);
  Oid output = InvalidOid;
  bool is_varlena = false;
  getTypeOutputInfo(pg::stored_type(type) == OIDOID ? OIDOID : type, &output, &is_varlena);
  return quote_literal_cstr(OidOutputFunctionCall(output, value));
}

void add_column(Relation shell, AttrNumber attnum, std::vector<std::string>& changes) {
  const auto* column = TupleDescAttr(RelationGetDescr(shell), attnum - 1);
  const std::string name = quoted_name(NameStr(column->attname));
  const Oid type = pg::call(pg::stored_type, column->atttypid);
  const pg::PortableFormats formats;
  changes.push_back("ADD " + name + " " + pg::call(pg::stored_type_name, type) + " DEFAULT " +
                    pg::call(initial_value, shell, attnum));
  changes.push_back("ALTER " + name + " DROP DEFAULT");
  if (pg::call(pg::find_postgis)->is_spatial(type)) {
    changes.push_back("ALTER " + name + " SET STORAGE EXTERNAL");
  }
}

void follow_columns(Relation shell, const TableInfo& table, const Shape& before,
                    const Shape& after) {
  std::vector<std::string> changes;
  for (const auto& [attnum, column] : before.columns) {
    const auto kept = after.columns.find(attnum);
    if (kept == after.columns.end()) {
      changes.push_back("DROP " + quoted_name(column.name));
    } else if (kept->second.name != column.name) {
      changes.push_back("RENAME " + quoted_name(column.name) + " TO " +
                        quoted_name(kept->second.name));
    }
  }
  const bool only_adds = changes.empty();
  for (const auto& [attnum, column] : after.columns) {
    if (before.columns.contains(attnum)) continue;
    if (after.storage != before.storage) {
      refuse_change(table.shell, "add column \"" + column.name + "\" in this way to");
    }
    add_column(shell, attnum, changes);
  }
  if (changes.empty() && after.schema == before.schema && after.name == before.name) return;

  hold_membership();
  if (!only_adds) run_on_nodes(node_ids(), {drop_node_view(table.id)});
  alter_fragments(table, changes);
  refresh_node_views(table.id, node_ids());
}

void follow_geometry_column(TableInfo& table, const Shape& after) {
  if (table.geom_attnum == 0 || after.columns.contains(table.geom_attnum)) return;
  if (!table.is_replicated) refuse_change(table.shell, "drop the distribution column of");
  hold_membership();
  forget_rtree(table.id);
  run_sql(
      "UPDATE geoshard_internal.distributed_table SET geom_attnum = NULL WHERE table_id = $1::int",
      {std::to_string(table.id)});
  pg::call(CacheInvalidateRelcacheByRelid, table.shell);
  table.geom_attnum = 0;
}

void check_rows(Relation shell, const Shape& before, const Shape& after) {
  for (const auto& [attnum, column] : after.columns) {
    const auto old = before.columns.find(attnum);
    if (column.is_not_null && (old == before.columns.end() || !old->second.is_not_null)) {
      validate_not_null(shell, attnum);
    }
  }
  for (const auto& [expression, name] : after.checks) {
    if (!before.checks.contains(expression)) validate_check(shell, name, expression);
  }
}

bool has_own_fill_factor(const TableInfo& table) {
  return sql_value(
             "SELECT fill_factor FROM geoshard_internal.distributed_table WHERE table_id = $1::int",
             {std::to_string(table.id)})
      .has_value();
}

}  // namespace

Shape::Shape(Oid shell) {
  Relation table = pg::call(table_open, shell, AccessShareLock);
  schema = pg::call(get_namespace_name, RelationGetNamespace(table));
  name = RelationGetRelationName(table);
  storage = table->rd_rel->relfilenode;
  fill_factor = RelationGetFillFactor(table, HEAP_DEFAULT_FILLFACTOR);
  row_estimate = table->rd_rel->reltuples;
  const TupleDescData* descriptor = RelationGetDescr(table);
  for (int i = 0; i < descriptor->natts; ++i) {
    const auto* column = TupleDescAttr(descriptor, i);
    if (column->attisdropped) continue;
    columns[column->attnum] = {NameStr(column->attname), column->attnotnull};
  }
  for (int i = 0; descriptor->constr != nullptr && i < descriptor->constr->num_check; ++i) {
    const ConstrCheck& check = descriptor->constr->check[i];
    if (check.ccvalid) checks[check.ccbin] = check.ccname;
  }
  for (int i = 0; table->trigdesc != nullptr && i < table->trigdesc->numtriggers; ++i) {
    const Trigger& trigger = table->trigdesc->triggers[i];
    guards += trigger.tgisinternal && !OidIsValid(trigger.tgconstraint) &&
              trigger.tgenabled == TRIGGER_FIRES_ALWAYS;
  }
  indexes = indexes_of(table);
  for (const Oid oid : indexes) {
    Relation index = pg::call(index_open, oid, AccessShareLock);
    if (index->rd_index->indisunique) keys.emplace(oid, index->rd_index->indimmediate);
    pg::call(index_close, index, AccessShareLock);
  }
  pg::call(table_close, table, NoLock);
}

void follow_changes(Oid relation, const Shape& before) {
  TableInfo table;
  if (pg::call(get_rel_relkind, relation) == '\0' || !pg::call(find_table, relation, &table))
    return;
  pg::call(restore_row_estimate, relation, before.row_estimate);
  check_can_stay_shell(relation);
  const Shape after(relation);
  Relation shell = pg::call(table_open, relation, NoLock);
  follow_geometry_column(table, after);
  follow_columns(shell, table, before, after);
  check_rows(shell, before, after);
  if (!std::includes(before.keys.begin(), before.keys.end(), after.keys.begin(),
                     after.keys.end())) {
    rebuild_directory(shell, table);
    pg::call(find_table, relation, &table);
  }
  if (after.indexes != before.indexes) {
    std::set<Oid> created = after.indexes;
    std::erase_if(created, [&](Oid index) { return before.indexes.contains(index); });
    sync_indexes(shell, table, created);
  }
  if (after.fill_factor != before.fill_factor && !has_own_fill_factor(table)) {
    on_fragments(table, [&](NodeId /*node*/, int64_t storage) {
      return std::vector{"ALTER TABLE " + storage_name(storage) +
                         " SET (fillfactor = " + std::to_string(after.fill_factor) + ")"};
    });
  }
  if (after.guards < before.guards) {  // ENABLE or DISABLE TRIGGER ALL
    drop_guards(shell);
    add_guards(shell);
  }
  pg::call(table_close, shell, NoLock);
}

}  // namespace geoshard::proxy
