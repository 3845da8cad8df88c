#pragma once

// Periodic work of other parts, run by a background worker as the bootstrap superuser, in each
// database that has nodes. It runs after the server starts, about five seconds after a transaction
// that changed a node, and when a task or schedule(Job::kMaintain, ...) asks for it.

#include <optional>

#include "proxy/transaction/launcher.hpp"

namespace geoshard::proxy {

/// Is called outside any transaction, and makes its own with in_transaction. Returns how soon it
/// must run again even if nothing is written meanwhile. After an error it is tried again.
using MaintenanceTask = std::optional<std::chrono::seconds> (*)();

/// Call it from _PG_init.
void register_maintenance(MaintenanceTask task) SERVER_STYLE;

void run_maintenance();

}  // namespace geoshard::proxy
