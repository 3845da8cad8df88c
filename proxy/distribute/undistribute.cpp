#include "extension/pg/rows/frozen_loader.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/distribute.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/distribute/stored_rows.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <access/table.h>
#include <access/xact.h>
#include <utils/inval.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

/// Frozen, so that a transaction with an older snapshot does not find the table empty.
void bring_rows_back(Relation shell, const TableInfo& table) {
  pg::FrozenLoader loader(shell);
  read_shell_rows(shell, table, 1, [&](TupleTableSlot* row, int64_t /*row_id*/) {
    loader.add(row->tts_values, row->tts_isnull);
  });
  loader.finish();
}

}  // namespace

void undistribute(Relation shell, const TableInfo& table) {
  // Reading a value can run the constraints of the owner's domains.
  pg::run_as(shell->rd_rel->relowner,
             [&] { replace_storage(shell, [&] { bring_rows_back(shell, table); }); });
  drop_guards(shell);
  forget_table(table.id);
  pg::call([&] {
    CacheInvalidateRelcache(shell);
    table_close(shell, NoLock);
    CommandCounterIncrement();
  });
}

}  // namespace geoshard::proxy

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_undistribute) {
  if (PG_ARGISNULL(0)) throw Error(sqlstate::kNullValueNotAllowed, "tbl must not be null");
  const Oid relation = PG_GETARG_OID(0);
  proxy::hold_membership();
  Relation shell = proxy::open_to_manage(relation, "undistribute");
  proxy::TableInfo table;
  if (!pg::call(proxy::find_table, relation, &table)) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "table " + proxy::table_label(relation) + " is neither distributed nor replicated");
  }
  proxy::undistribute(shell, table);
  PG_RETURN_VOID();
}
