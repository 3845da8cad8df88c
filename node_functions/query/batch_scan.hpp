#pragma once

// Scans of get_remote_fragment(...) and stashed(...). A function scan would copy every row into a
// tuplestore, and could not start a fetch before the rows are wanted.

#include "extension/pg/bridge.hpp"

namespace geoshard::node {

void install_batch_scan() SERVER_STYLE;

}  // namespace geoshard::node
