#include "proxy/distribute/stored_rows.hpp"

#include <map>

#include "extension/pg/run_as.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/distribute/fragment_loader.hpp"

extern "C" {
#include <access/table.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {

void read_stored_rows(const TableInfo& table, const StoredColumns& columns, NodeId replica,
                      const std::function<void(const Datum*, const bool*)>& visit) {
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
  const std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  std::map<NodeId, std::string> queries;
  for (const Fragment& fragment : layout->fragments) {
    std::string& query = queries[fragment.node == kEveryNode ? replica : fragment.node];
    query += (query.empty() ? "" : " UNION ALL ") + columns.select(fragment.storage);
  }
  std::vector<NodeStream> streams;
  for (const auto& [node, query] : queries)
    streams.push_back(NodeStream::open(node, query, snapshot));

  FragmentReader(std::move(streams), columns.types_with_row_id()).for_each(visit);
  pg::call(UnregisterSnapshot, snapshot);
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
             [&] { read_stored_rows(table, definition.columns(), source, add); });
  loader.end_rows();
  loader.await_fragments();
  pg::call(table_close, shell, NoLock);
}

}  // namespace geoshard::proxy
