#pragma once

// The catalog as it is now, whatever this transaction's snapshot shows.

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// False in a database without the extension, and while that is being created or dropped.
bool has_catalog() SERVER_STYLE;

/// By id. They are not locked.
std::vector<TableInfo> all_tables();

std::shared_ptr<const Layout> read_latest_layout(const TableInfo& table);

}  // namespace geoshard::proxy
