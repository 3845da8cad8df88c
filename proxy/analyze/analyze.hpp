#pragma once

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Analyzes the fragments, counts their rows and bytes for the global index, and gives the shell
/// statistics from a sample of them. `column_names` is NIL for all. The caller has checked
/// privileges, and holds ShareUpdateExclusiveLock on the shell.
void analyze_table(const TableInfo& table, List* column_names, bool is_verbose);

/// Autovacuum sees only the empty shell. This analyzes a table whose number of rows has changed by
/// autovacuum's threshold.
void install_auto_analyze() SERVER_STYLE;

}  // namespace geoshard::proxy
