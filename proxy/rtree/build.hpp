#pragma once

// Changing the stored R-trees. The caller holds the membership and, but for copy_rtrees, a lock on
// the shell that conflicts with SHARE UPDATE EXCLUSIVE.

#include <functional>
#include <string>

#include "proxy/catalog/catalog.hpp"
#include "proxy/rtree/tree_catalog.hpp"

namespace geoshard::proxy {

struct BuildOptions {
  /// Which of the stale parts to pack, if not all.
  std::function<bool(const FragmentState&)> is_due;
  /// Is called now and then while the nodes work, and may throw.
  std::function<void()> meanwhile;
};

/// Packs the stale parts under the transaction's snapshot; all parts, if the method is another than
/// before. Returns how many.
size_t build_rtree(TableId table, const std::string& method, const BuildOptions& options = {});

/// Does nothing if the table has none.
void forget_rtree(TableId table);

/// A transaction with one snapshot would see two trees, if it changed one that is newer than that.
void check_rtree_is_latest(const TableInfo& table);

/// Gives a new node the pages of every tree.
void copy_rtrees(const Member& source, NodeId target);

}  // namespace geoshard::proxy
