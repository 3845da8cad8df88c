#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Defines the settings, and has maintenance clean up, tighten, split and rebalance.
void install_rebalancing() SERVER_STYLE;

}  // namespace geoshard::proxy
