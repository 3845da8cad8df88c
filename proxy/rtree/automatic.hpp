#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Has maintenance rebuild the stale parts whose fragments have gone quiet. Install it after the
/// tasks that fold edits and move fragments.
void install_rtree_maintenance() SERVER_STYLE;

}  // namespace geoshard::proxy
