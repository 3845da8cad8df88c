#include "proxy/distribute/fragment_definition.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/wait.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <access/genam.h>
#include <access/sysattr.h>
#include <optimizer/optimizer.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

/// A fragment needs fewer cells than a table. PostGIS copies them all for each plan and, where the
/// rows lie at one place, visits them all for each row that ANALYZE samples.
constexpr int kHistogramSide = 25;

/// Whether every column that the index reads has its own type on the nodes.
bool reads_portable_columns(Relation shell, Oid index_id) SERVER_STYLE {
  Relation index = index_open(index_id, AccessShareLock);
  Bitmapset* columns = nullptr;
  pull_varattnos(pg::as_node(RelationGetIndexExpressions(index)), 1, &columns);
  pull_varattnos(pg::as_node(RelationGetIndexPredicate(index)), 1, &columns);
  for (int i = 0; i < index->rd_index->indnatts; ++i) {
    const AttrNumber attnum = index->rd_index->indkey.values[i];
    if (attnum != 0) columns = bms_add_member(columns, attnum - FirstLowInvalidHeapAttributeNumber);
  }
  index_close(index, NoLock);
  for (int member = -1; (member = bms_next_member(columns, member)) >= 0;) {
    const int attnum = member + FirstLowInvalidHeapAttributeNumber;
    if (attnum <= 0) return false;
    const Oid type = TupleDescAttr(RelationGetDescr(shell), attnum - 1)->atttypid;
    if (!pg::is_portable_type(getBaseType(type))) return false;
  }
  return true;
}

bool all_have_extension(std::span<const NodeId> nodes, const pg::TextRow& extension) {
  return std::all_of(nodes.begin(), nodes.end(), [&](NodeId node) {
    const pg::ReplyPtr reply = connection_for_write(node)->send(
        {"SELECT FROM pg_extension "
         "WHERE extname = $1 AND extversion = $2 AND extnamespace = to_regnamespace($3)",
         {{extension[0], false}, {extension[1], false}, {extension[2], false}}});
    return !pg::await(reply).rows.empty();
  });
}

/// Why the nodes cannot build an index, if they cannot.
std::optional<std::string> obstacle(Relation shell, Oid index, std::span<const NodeId> nodes) {
  if (!pg::call(reads_portable_columns, shell, index)) {
    return "It reads a column of a type that nodes store as text.";
  }
  // Built-in objects have no dependencies recorded, except the collations that initdb imports.
  const auto needs = run_sql(R"(
      SELECT e.extname, e.extversion, e.extnamespace::regnamespace,
             pg_describe_object(d.refclassid, d.refobjid, 0)
      FROM pg_depend d
      LEFT JOIN pg_depend m ON (m.classid, m.objid, m.deptype) = (d.refclassid, d.refobjid, 'e')
      LEFT JOIN pg_extension e ON e.oid = m.refobjid
      WHERE d.classid = 'pg_class'::regclass AND d.objid = $1::oid AND d.deptype = 'n'
        AND d.refobjid >= 16384 AND e.extname IS DISTINCT FROM 'postgis')",
                             {std::to_string(index)});
  for (const pg::TextRow& need : needs) {
    if (!need[0]) return "It needs " + *need[3] + ", which only the proxy has.";
    if (!all_have_extension(nodes, need)) {
      return "It needs version " + *need[1] + " of extension \"" + *need[0] + "\" in schema " +
             *need[2] + " on every node.";
    }
  }
  return std::nullopt;
}

int recorded_fill_factor(const TableInfo& table) {
  const auto value = sql_value(
      "SELECT fill_factor FROM geoshard_internal.distributed_table WHERE table_id = $1::int",
      {std::to_string(table.id)});
  return value ? std::stoi(*value) : 0;
}

}  // namespace

StoredColumns::StoredColumns(Relation shell) {
  for (int i = 0; i < RelationGetNumberOfAttributes(shell); ++i) {
    const auto* column = TupleDescAttr(RelationGetDescr(shell), i);
    if (column->attisdropped) continue;
    attnums.push_back(column->attnum);
    names.push_back(quoted_name(NameStr(column->attname)));
    types.push_back(column->atttypid);
  }
}

std::string StoredColumns::select(int64_t storage) const {
  std::string query = "SELECT ";
  for (const std::string& name : names) query += name + ", ";
  return query + kRowIdColumn + " FROM " + storage_name(storage);
}

std::vector<Oid> StoredColumns::types_with_row_id() const {
  std::vector<Oid> all = types;
  all.push_back(INT8OID);
  return all;
}

int StoredColumns::position_of(AttrNumber attnum) const {
  const auto found = std::find(attnums.begin(), attnums.end(), attnum);
  return found == attnums.end() ? 0 : static_cast<int>(found - attnums.begin()) + 1;
}

std::optional<NodeIndex> NodeIndex::of(Relation shell, Oid index, std::span<const NodeId> nodes) {
  if (!pg::call(get_index_isvalid, index)) return std::nullopt;
  if (const auto reason = obstacle(shell, index, nodes)) {
    pg::call([&] {
      ereport(NOTICE, errmsg("index \"%s\" is not built on the nodes", get_rel_name(index)),
              errdetail_internal("%s", reason->c_str()));
    });
    return std::nullopt;
  }
  const pg::PortableFormats formats;  // for the constants in index expressions
  return NodeIndex{index, *sql_value(R"(
      SELECT substr(pg_get_indexdef(c.oid), 1 + length(format('CREATE %sINDEX %I ON %s',
                    CASE WHEN i.indisunique THEN 'UNIQUE ' END, c.relname, $2)))
      FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid WHERE c.oid = $1::oid)",
                                     {std::to_string(index), qualified_name(shell->rd_id)})};
}

std::string NodeIndex::name(int64_t storage, Oid index) {
  return "fragment_" + std::to_string(storage) + "_" + std::to_string(index);
}

std::string NodeIndex::create(int64_t storage) const {
  return "CREATE INDEX " + name(storage, oid) + " ON " + storage_name(storage) + definition;
}

FragmentDefinition::FragmentDefinition(Relation shell, const TableInfo& table,
                                       std::span<const NodeId> nodes)
    : FragmentDefinition(shell, table.geom_attnum, recorded_fill_factor(table), nodes) {}

FragmentDefinition::FragmentDefinition(Relation shell, AttrNumber geom_attnum, int fill_factor,
                                       std::span<const NodeId> nodes)
    : columns_(shell), geom_position_(columns_.position_of(geom_attnum)) {
  // Joins read geometry in place, so it is never compressed, and stays in the row if that fits.
  table_definition_ = " (";
  for (size_t i = 0; i < columns_.names.size(); ++i) {
    const Oid type = pg::call(pg::stored_type, columns_.types[i]);
    table_definition_ += columns_.names[i] + " " + pg::call(pg::stored_type_name, type) + ", ";
    if (pg::call(pg::find_postgis)->is_spatial(type)) {
      storage_changes_ += ", ALTER " + columns_.names[i] + " SET STORAGE EXTERNAL, ALTER " +
                          columns_.names[i] + " SET STATISTICS " + std::to_string(kHistogramSide);
    }
  }
  if (fill_factor == 0) fill_factor = RelationGetFillFactor(shell, HEAP_DEFAULT_FILLFACTOR);
  table_definition_ += std::string(kRowIdColumn) + " bigint NOT NULL) USING heap WITH (" +
                       "toast_tuple_target = " + std::to_string(MaxHeapTupleSize) +
                       ", fillfactor = " + std::to_string(fill_factor) + ")";

  const List* indexes = pg::call(RelationGetIndexList, shell);
  for (int i = 0; i < list_length(indexes); ++i) {
    if (auto index = NodeIndex::of(shell, list_nth_oid(indexes, i), nodes)) {
      indexes_.push_back(std::move(*index));
    }
  }
}

std::vector<std::string> FragmentDefinition::before_load(int64_t storage) const {
  const std::string table = storage_name(storage);
  return {
      "CREATE TABLE " + table + table_definition_,
      "ALTER TABLE " + table + " ALTER " + kRowIdColumn + " SET STATISTICS 0" + storage_changes_};
}

std::vector<std::string> FragmentDefinition::after_load(int64_t storage) const {
  const std::string table = storage_name(storage);
  std::vector<std::string> statements{"CREATE UNIQUE INDEX fragment_" + std::to_string(storage) +
                                      "_row_id ON " + table + " (" + kRowIdColumn + ")"};
  for (const NodeIndex& index : indexes_) statements.push_back(index.create(storage));
  statements.push_back("ANALYZE " + table);
  return statements;
}

}  // namespace geoshard::proxy
