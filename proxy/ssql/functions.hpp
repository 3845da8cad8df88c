#pragma once

// Keeping the nodes' copies of distributed functions equal to the catalog's.

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

bool is_distributed_function(Oid function);

/// For a new node, once it has its views.
void copy_functions(NodeId node);

/// After a command has created, replaced or altered a function. If that is a distributed one, its
/// new definition goes to the nodes.
void follow_function_change(Oid function);

/// After a command has dropped a function. Returns whether that was a distributed one.
bool forget_function(Oid function);

/// After a command that may have changed a distributed function's name or schema.
void check_function_names();

}  // namespace geoshard::proxy
