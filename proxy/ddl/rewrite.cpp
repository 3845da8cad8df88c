#include "proxy/ddl/rewrite.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/catalog/access.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/distribute/distribute.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/distribute/stored_rows.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rtree/build.hpp"

extern "C" {
#include <access/table.h>
#include <access/xact.h>
#include <commands/tablecmds.h>
#include <executor/executor.h>
#include <storage/lmgr.h>
#include <utils/inval.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

Relation open_unused(Oid relation) SERVER_STYLE {
  Relation table = table_open(relation, AccessExclusiveLock);
  CheckTableNotInUse(table, "ALTER TABLE");
  return table;
}

bool has_companions(const TableInfo& table, int group) {
  return sql_value(
             "SELECT 1 FROM geoshard_internal.distributed_table "
             "WHERE colocation = $1::int AND table_id <> $2::int",
             {std::to_string(group), std::to_string(table.id)})
      .has_value();
}

int64_t next_row_id(const TableInfo& table) {
  const auto sequence =
      sql_value("SELECT pg_get_serial_sequence($1, 'row_id')", {qualified_name(table.directory)});
  return std::stoll(sql_value("SELECT last_value + 1 FROM " + sequence.value()).value());
}

}  // namespace

Recall::Recall(Oid shell, bool changes_geometry) : shell_(shell) {
  hold_membership();
  Relation opened = pg::call(open_unused, shell);
  TableInfo table;
  pg::call(find_table, shell, &table);
  options_ = recorded_options(table);
  rtree_method_ = read_tree_method(table.id, nullptr);
  if (changes_geometry && !has_companions(table, options_.colocation->group)) {
    options_.colocation.reset();
    options_.extent.reset();
  } else if (changes_geometry) {
    pg::call([&] {
      ereport(NOTICE,
              errmsg("table \"%s\" keeps the cuts of the tables that it is colocated with",
                     get_rel_name(shell)),
              errhint("If its coordinates have changed, undistribute it and distribute it again."));
    });
  }
  undistribute(opened, table);
}

void Recall::check_geometry_column(Relation table) const {
  const auto* column = TupleDescAttr(RelationGetDescr(table), options_.geom_attnum - 1);
  if (column->attisdropped) refuse_change(shell_, "drop the distribution column of");
  const Oid type = pg::call(getBaseType, column->atttypid);
  bool fits = pg::call(pg::find_postgis)->is_spatial(type);
  if (OidIsValid(options_.key_function)) {
    Oid* arguments = nullptr;
    int count = 0;
    pg::call(get_func_signature, options_.key_function, &arguments, &count);
    fits = arguments[0] == type;
  }
  if (!fits) refuse_change(shell_, "give this type to the distribution column of");
}

void Recall::finish() {
  check_can_stay_shell(shell_);
  Relation table = pg::call(open_unused, shell_);
  if (options_.is_replicated) {
    options_ = replicate_options(table);
  } else {
    check_geometry_column(table);
  }
  distribute(table, options_);
  if (!rtree_method_.empty() && options_.geom_attnum != InvalidAttrNumber) {
    build_rtree(managed_table(shell_).id, rtree_method_);
  }
}

void rebuild_directory(Relation shell, const TableInfo& table) {
  hold_membership();
  pg::call(LockRelationOid, table.shell, AccessExclusiveLock);
  pg::run_as(shell->rd_rel->relowner, [&] {
    RowRouter router(read_latest_layout(table));
    const int64_t next = next_row_id(table);
    drop_directory(table.directory);
    EState* executor = pg::call(CreateExecutorState);
    DirectoryBuilder directory(shell, table.id, next, executor);
    const int geometry = table.geom_attnum - 1;
    read_shell_rows(shell, table, 1, [&](TupleTableSlot* row, int64_t row_id) {
      const bool is_null = geometry < 0 || row->tts_isnull[geometry];
      directory.add(
          row, router.route(is_null ? 0 : row->tts_values[geometry], is_null, row_id).position);
      ResetPerTupleExprContext(executor);
    });
    run_sql(
        "UPDATE geoshard_internal.distributed_table SET directory = $1::oid "
        "WHERE table_id = $2::int",
        {std::to_string(directory.finish()), std::to_string(table.id)});
    pg::call(FreeExecutorState, executor);
  });
  pg::call(CacheInvalidateRelcache, shell);
  pg::call(CommandCounterIncrement);
}

void refuse_change(Oid shell, const std::string& action) {
  throw Error(sqlstate::kFeatureNotSupported,
              "cannot " + action + " distributed table " + table_label(shell))
      .with_hint("Call geoshard.undistribute first.");
}

}  // namespace geoshard::proxy
