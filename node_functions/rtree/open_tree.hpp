#pragma once

#include <memory>
#include <string_view>

#include "extension/core/rtree/tree.hpp"
#include "extension/pg/catalog_scan.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::node {

/// `packed_pages` holds what pack_stale_parts gave, in order, and may be null if that was nothing.
/// `snapshot` is the view's, and outlives the tree. The tree holds none of the server's resources.
rtree::Tree open_tree(std::string_view description, std::shared_ptr<const pg::Spool> packed_pages,
                      Snapshot snapshot, size_t cache_bytes);

}  // namespace geoshard::node
