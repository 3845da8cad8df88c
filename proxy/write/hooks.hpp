#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Call it after install_transactions.
void install_write_hooks() SERVER_STYLE;

/// Before a utility statement, which must find the rows on the nodes and the shells empty.
void settle_writes() SERVER_STYLE;

}  // namespace geoshard::proxy
