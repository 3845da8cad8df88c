#include "proxy/analyze/row_estimate.hpp"

#include "proxy/catalog/sql.hpp"

extern "C" {
#include <access/multixact.h>
#include <access/table.h>
#include <access/xact.h>
#include <commands/vacuum.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {

void set_row_estimate(Relation shell, double rows) SERVER_STYLE {
  vac_update_relstats(shell, 0, rows, 0, true, InvalidTransactionId, InvalidMultiXactId, nullptr,
                      nullptr, true);
}

void restore_row_estimate(Oid shell, double rows) SERVER_STYLE {
  CommandCounterIncrement();
  Relation table = table_open(shell, NoLock);
  if (rows > 0 && table->rd_rel->reltuples <= 0) set_row_estimate(table, rows);
  table_close(table, NoLock);
}

RowEstimates::RowEstimates() {
  for (const pg::TextRow& row : run_sql(R"(
      SELECT c.oid, c.reltuples::bigint
      FROM geoshard_internal.distributed_table t JOIN pg_class c ON c.oid = t.shell)")) {
    rows_[to_oid(*row[0])] = static_cast<double>(std::stoll(*row[1]));
  }
}

void RowEstimates::restore(Oid shell) const {
  const auto found = rows_.find(shell);
  if (found != rows_.end()) pg::call(restore_row_estimate, shell, found->second);
}

}  // namespace geoshard::proxy
