#pragma once

// Without the library, COPY TO finds a shell empty and says nothing, whereas a query fails. pg_dump
// reads an extension's configuration tables by a query, so the shells are listed as such. They do
// not become members of the extension, and a dump shows no trace of this.

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Returns false if another transaction is doing so. Maintenance then catches up.
bool try_list_shells_for_dump();

void install_dump_guard() SERVER_STYLE;

}  // namespace geoshard::proxy
