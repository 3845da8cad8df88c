#pragma once

#include <string_view>

#include "extension/pg/catalog_scan.hpp"

namespace geoshard::node {

/// The snapshot of this node that shows the transactions that the proxy's snapshot shows, and this
/// transaction's own changes up to the proxy's command. The caller registers or pushes it at once.
/// It may wait for a commit in progress, and raises "snapshot too old" rather than show too much.
Snapshot snapshot_for_view(std::string_view encoded);

}  // namespace geoshard::node
