#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <parser/parse_node.h>
}

namespace geoshard::proxy {

/// COPY FROM into a shell, which the caller has locked. Returns the number of rows.
uint64_t copy_into_shell(ParseState* parser, const CopyStmt* statement, Oid shell) SERVER_STYLE;

}  // namespace geoshard::proxy
