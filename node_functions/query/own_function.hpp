#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/params.h>
}

namespace geoshard::node {

/// The expression as a call of geoshard_node.<name>, or null if it is anything else.
FuncExpr* as_call_of(const void* expression, const char* name) SERVER_STYLE;

/// The value of a constant or of a client's parameter. Anything else, or NULL, is an error.
Datum constant_argument(const void* argument, ParamListInfo parameters) SERVER_STYLE;

/// For the body of a function that stands for a plan, and was called where the planner left it.
[[noreturn]] void refuse_direct_call(const char* name);

}  // namespace geoshard::node
