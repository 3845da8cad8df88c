#pragma once

// INSERT, UPDATE and DELETE on a shell. The server plans the statement and sets up its ModifyTable
// node as for any table; only the function that runs the node is ours.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/execnodes.h>
}

namespace geoshard::proxy {

/// Has the plan fetch the old rows, and refuses what cannot be done. Call it before planning.
void prepare_to_modify(Query* query) SERVER_STYLE;

/// These do nothing unless the node is a ModifyTable on a shell.
void take_over_modify(PlanState* node) SERVER_STYLE;
/// For a statement whose caller has stopped before the last row of RETURNING.
void finish_modify(PlanState* node) SERVER_STYLE;

}  // namespace geoshard::proxy
