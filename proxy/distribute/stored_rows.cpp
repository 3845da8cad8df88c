#include "proxy/distribute/stored_rows.hpp"

#include <map>

#include "extension/core/index/copies.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/distribute/fragment_loader.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <access/table.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// The values of `columns`, then the row identity. A replicated table is read from `replica`.
void read_stored_rows(const TableInfo& table, const StoredColumns& columns, NodeId replica,
                      double share, const std::function<void(const Datum*, const bool*)>& visit) {
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
  const std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  std::map<NodeId, std::string> queries;
  for (const Fragment& fragment : layout->fragments) {
    std::string& query = queries[fragment.node == kEveryNode ? replica : fragment.node];
    query += (query.empty() ? "" : " UNION ALL ") + columns.select(fragment.storage);
    if (share < 1) query += " TABLESAMPLE BERNOULLI (" + std::to_string(share * 1e8) + " / 1e6)";
    if (table.is_cloned) query += std::string(" WHERE ") + kIsNoCopy;
  }
  std::vector<NodeStream> streams;
  for (const auto& [node, query] : queries)
    streams.push_back(NodeStream::open(node, query, snapshot));

  FragmentReader(std::move(streams), columns.types_with_row_id()).for_each(visit);
  pg::call(UnregisterSnapshot, snapshot);
}

}  // namespace

void read_shell_rows(Relation shell, const TableInfo& table, double share,
                     const std::function<void(TupleTableSlot*, int64_t row_id)>& visit) {
  const StoredColumns columns(shell);
  const size_t count = columns.attnums.size();
  TupleTableSlot* row = pg::call(MakeSingleTupleTableSlot, RelationGetDescr(shell), &TTSOpsVirtual);
  pg::call(ExecStoreAllNullTuple, row);
  const auto show = [&](const Datum* values, const bool* nulls) {
    for (size_t i = 0; i < count; ++i) {
      row->tts_values[columns.attnums[i] - 1] = values[i];
      row->tts_isnull[columns.attnums[i] - 1] = nulls[i];
    }
    visit(row, DatumGetInt64(values[count]));
  };
  read_stored_rows(table, columns, node_ids().at(0), share, show);
  pg::call(ExecDropSingleTupleTableSlot, row);
}

void copy_replica(const TableInfo& table, NodeId source, NodeId target) {
  Relation shell = pg::call(table_open, table.shell, ShareLock);
  const auto storage =
      sql_value("SELECT storage FROM geoshard_internal.fragment WHERE table_id = $1::int",
                {std::to_string(table.id)});
  const FragmentDefinition definition(shell, table, std::span(&target, 1));
  FragmentLoader loader(definition, {{.node = target, .storage = std::stoll(storage.value())}});
  const size_t row_id = definition.columns().types.size();
  int64_t order = 0;  // the source's is kept
  const auto add = [&](const Datum* values, const bool* nulls) {
    loader.add(0, {++order, DatumGetInt64(values[row_id])}, values, nulls);
  };
  pg::run_as(shell->rd_rel->relowner,
             [&] { read_stored_rows(table, definition.columns(), source, 1, add); });
  loader.end_rows();
  loader.await_fragments();
  pg::call(table_close, shell, NoLock);
}

}  // namespace geoshard::proxy
