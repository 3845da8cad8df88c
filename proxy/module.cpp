#include "extension/pg/bridge.hpp"
#include "proxy/analyze/analyze.hpp"
#include "proxy/analyze/estimated_extent.hpp"
#include "proxy/ddl/hooks.hpp"
#include "proxy/dispatch/task_assigner.hpp"
#include "proxy/distribute/dump_guard.hpp"
#include "proxy/monitor/counters.hpp"
#include "proxy/planner/planner.hpp"
#include "proxy/rebalance/automatic.hpp"
#include "proxy/rtree/automatic.hpp"
#include "proxy/rtree_join/settings.hpp"
#include "proxy/ssql/call.hpp"
#include "proxy/transaction/node_sessions.hpp"
#include "proxy/write/hooks.hpp"

extern "C" {
PG_MODULE_MAGIC;
PGDLLEXPORT void _PG_init();  // NOLINT: the server's name
}

void _PG_init() {  // NOLINT: the server's name
  if (!process_shared_preload_libraries_in_progress && !IsBinaryUpgrade) {
    ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
            errmsg("geoshard must be loaded when the server starts"),
            errhint("Add geoshard to shared_preload_libraries and restart the server."));
  }
  // For the shared settings, and so that joins that stay on the proxy get the operator too.
  load_file("$libdir/geoshard_node", false);
  geoshard::pg::install_bridge();
  geoshard::proxy::install_transactions();
  geoshard::proxy::install_counters();
  geoshard::proxy::install_utility_hooks();
  geoshard::proxy::install_planner_hooks();
  geoshard::proxy::define_task_assigner();
  geoshard::proxy::define_join_settings();
  geoshard::proxy::install_write_hooks();
  geoshard::proxy::install_function_hooks();
  geoshard::proxy::install_dump_guard();
  geoshard::proxy::install_rebalancing();
  geoshard::proxy::install_rtree_maintenance();
  geoshard::proxy::install_auto_analyze();
  geoshard::proxy::install_estimated_extent();
}
