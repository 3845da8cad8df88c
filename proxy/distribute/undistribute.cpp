#include <algorithm>

#include "extension/pg/rows/frozen_loader.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/catalog/sql.hpp"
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
  const StoredColumns columns(shell);
  const size_t width = RelationGetNumberOfAttributes(shell);
  std::vector<Datum> values(width);
  const auto nulls = std::make_unique<bool[]>(width);
  std::fill_n(nulls.get(), width, true);

  pg::FrozenLoader loader(shell);
  read_stored_rows(table, columns, node_ids().at(0), [&](const Datum* stored, const bool* is_null) {
    for (size_t i = 0; i < columns.attnums.size(); ++i) {
      values[columns.attnums[i] - 1] = stored[i];
      nulls[columns.attnums[i] - 1] = is_null[i];
    }
    loader.add(values.data(), nulls.get());
  });
  loader.finish();
}

void undistribute(Oid relation) {
  hold_membership();
  Relation shell = open_to_manage(relation, "undistribute");
  TableInfo table;
  if (!pg::call(find_table, relation, &table)) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "table " + table_label(relation) + " is neither distributed nor replicated");
  }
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

}  // namespace
}  // namespace geoshard::proxy

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_undistribute) {
  if (PG_ARGISNULL(0)) throw Error(sqlstate::kNullValueNotAllowed, "tbl must not be null");
  proxy::undistribute(PG_GETARG_OID(0));
  PG_RETURN_VOID();
}
