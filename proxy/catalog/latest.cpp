#include "proxy/catalog/latest.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {

bool has_catalog() SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_internal", true);
  return OidIsValid(schema) && OidIsValid(get_relname_relid("distributed_function_pkey", schema));
}

std::vector<TableInfo> all_tables() {
  std::vector<TableInfo> tables;
  const pg::CatalogIndex index{"geoshard_internal", "distributed_table_pkey"};
  pg::scan_catalog(index, std::nullopt, nullptr, [&](const auto& row) {
    TableInfo table;
    if (pg::call(find_table, DatumGetObjectId(row.datum("shell")), &table)) tables.push_back(table);
  });
  return tables;
}

std::shared_ptr<const Layout> read_latest_layout(const TableInfo& table) {
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
  std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  pg::call(UnregisterSnapshot, snapshot);
  return layout;
}

}  // namespace geoshard::proxy
