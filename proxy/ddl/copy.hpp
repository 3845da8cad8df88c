#pragma once

#include <optional>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/parsenodes.h>
#include <nodes/plannodes.h>
#include <utils/queryenvironment.h>
}

namespace geoshard::proxy {

/// `COPY table TO` reads the heap without planning, so for a shell it becomes `COPY (SELECT) TO`.
PlannedStmt* with_query_for_shell(PlannedStmt* statement) SERVER_STYLE;

/// Runs a COPY FROM if its table is a shell, and then returns the number of rows.
std::optional<uint64_t> try_copy_into_shell(const CopyStmt* statement, const char* text,
                                            QueryEnvironment* environment) SERVER_STYLE;

}  // namespace geoshard::proxy
