#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::node {

/// Defines geoshard.enable_spatial_join, and starts offering the operator to the planner.
void install_spatial_join() SERVER_STYLE;

/// Whether the setting is on, and this database has either of our extensions.
bool spatial_join_is_active() SERVER_STYLE;

}  // namespace geoshard::node
