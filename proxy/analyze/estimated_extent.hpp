#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// ST_EstimatedExtent reads the root of a column's GiST index, and a shell's is empty. This makes
/// it read those of the fragments. For other columns it reads statistics, which the shell has.
void install_estimated_extent() SERVER_STYLE;

}  // namespace geoshard::proxy
