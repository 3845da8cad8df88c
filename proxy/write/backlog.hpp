#pragma once

// What writers have changed about fragments' covers and sizes. They only add rows to the catalog,
// so they never wait for each other; maintenance folds those into the global index.

#include <map>

#include "extension/core/write/growth.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// The commands after `command` see these.
void add_growth(TableId table, FragmentId fragment, const Cover& cover, CommandId command);
void add_size_change(TableId table, FragmentId fragment, int64_t rows, int64_t bytes,
                     CommandId command);
/// This is what makes the fragment's part of an R-tree stale.
void add_edit(TableId table, FragmentId fragment, CommandId command);

/// If the table has changed much, has queries planned again, and the fold done upon commit.
void announce_size_change(const TableInfo& table, int64_t rows);

std::map<FragmentId, GrowthBacklog> read_growth_backlogs(TableId table);

/// Folds all that has committed, and publishes the layout if there was anything. The caller holds
/// a lock on the shell that conflicts with SHARE UPDATE EXCLUSIVE. A transaction with one snapshot
/// must not fold, or it would count edits that it cannot see.
void fold_backlog(const TableInfo& table);

void install_backlog_maintenance() SERVER_STYLE;

}  // namespace geoshard::proxy
