#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Call it after install_transactions.
void install_write_hooks() SERVER_STYLE;

}  // namespace geoshard::proxy
