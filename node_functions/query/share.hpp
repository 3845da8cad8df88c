#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/params.h>
#include <nodes/parsenodes.h>
}

namespace geoshard::node {

/// Replaces each `geoshard_node.share(request, input)` in the query's FROM clauses by a subquery
/// for the rows of that input that this node's tasks need: its own fragments, and fetches from
/// peers.
void expand_shares(Query* query, Node* view, ParamListInfo parameters) SERVER_STYLE;

}  // namespace geoshard::node
