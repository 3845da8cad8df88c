#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/parsenodes.h>
}

namespace geoshard::proxy {

/// Whether the server would write new values into the rows, or check them where it cannot be
/// made to read the nodes.
bool needs_local_rows(Oid shell, const AlterTableStmt* statement) SERVER_STYLE;

bool retypes_column(Oid shell, const AlterTableStmt* statement, AttrNumber attnum) SERVER_STYLE;

bool has_subcommand(const AlterTableStmt* statement, AlterTableType type) SERVER_STYLE;

/// The ordinary tables with a column whose values contain this type, at any depth.
List* tables_storing(Oid type) SERVER_STYLE;

}  // namespace geoshard::proxy
