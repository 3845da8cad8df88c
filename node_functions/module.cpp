#include "extension/pg/bridge.hpp"
#include "extension/pg/settings.hpp"

extern "C" {
PG_MODULE_MAGIC;
PGDLLEXPORT void _PG_init();  // NOLINT: the server's name
}

void _PG_init() {  // NOLINT: the server's name
  geoshard::pg::install_bridge();
  geoshard::pg::define_shared_settings();
}
