#pragma once

#include <functional>

#include "proxy/distribute/fragment_definition.hpp"

extern "C" {
#include <executor/tuptable.h>
}

namespace geoshard::proxy {

/// Shows the rows of a table as last committed, in the shell's own form, with their identities.
/// With a `share` below one, each row has that chance; otherwise the caller's lock must keep
/// writers out. The current memory context is reset after each row.
void read_shell_rows(Relation shell, const TableInfo& table, double share,
                     const std::function<void(TupleTableSlot*, int64_t row_id)>& visit);

/// Gives a new node its copy of a replicated table, from a node that has one.
void copy_replica(const TableInfo& table, NodeId source, NodeId target);

}  // namespace geoshard::proxy
