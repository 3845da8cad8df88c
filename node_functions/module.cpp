#include "extension/pg/bridge.hpp"
#include "extension/pg/settings.hpp"
#include "node_functions/join/planner.hpp"
#include "node_functions/membership/handshake.hpp"
#include "node_functions/nearest/planner.hpp"
#include "node_functions/query/batch_scan.hpp"
#include "node_functions/query/pack.hpp"
#include "node_functions/ssql/confinement.hpp"
#include "node_functions/transaction/horizon.hpp"

extern "C" {
PG_MODULE_MAGIC;
PGDLLEXPORT void _PG_init();  // NOLINT: the server's name
}

void _PG_init() {  // NOLINT: the server's name
  geoshard::pg::install_bridge();
  geoshard::node::install_spatial_join();
  geoshard::node::nearest::install();
  geoshard::pg::define_shared_settings();
  geoshard::node::install_handshake();
  geoshard::node::install_pack_hooks();
  geoshard::node::install_batch_scan();
  geoshard::node::install_horizon_keeper();
  geoshard::node::install_confinement();
}
