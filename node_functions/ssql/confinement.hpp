#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::node {

/// Keeps a distributed function from the tables that its caller on the proxy may not read.
void install_confinement() SERVER_STYLE;

}  // namespace geoshard::node
