#pragma once

// GeoshardTop, which stands below the sort of an ORDER BY ... LIMIT.
//
// A sort copies each row before it compares it, though nearly all rows then lose. This node drops a
// row as soon as it has passed on enough whose first sort key is better.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/plannodes.h>
}

namespace geoshard::node {

/// Changes a finished plan, if it ends in a small limit on a large sort.
void add_top_filter(Plan* top) SERVER_STYLE;

void install_top_filter() SERVER_STYLE;

}  // namespace geoshard::node
