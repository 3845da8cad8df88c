#pragma once

// SELECT ... FOR UPDATE and its kin. The server's own LockRows node does the work: it is handed
// the directory in place of the shell, and each row's entry in place of its ctid.

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <executor/execdesc.h>
#include <nodes/pathnodes.h>
}

namespace geoshard::proxy {

/// If the query locks rows of this relation, makes its plan find their entries.
void plan_row_locks(PlannerInfo* root, const RelOptInfo* rel, const TableInfo& table) SERVER_STYLE;

/// Call it once the executor has started.
void redirect_row_locks(const QueryDesc* query) SERVER_STYLE;

/// Whether the query locks entries with NOWAIT. Its error should then name the shell.
bool may_fail_to_lock(const QueryDesc* query) SERVER_STYLE;
void naming_shell_if_locked(const QueryDesc* query, const std::function<void()>& run);

}  // namespace geoshard::proxy
