#pragma once

#include <span>
#include <string>
#include <vector>

#include "extension/core/rtree/part.hpp"
#include "extension/pg/catalog_scan.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::proxy {

/// A table's R-tree as one snapshot sees it, for some of its fragments: part i is fragments[i].
/// It works for any distributed or replicated table with a geometry; with no tree all parts are
/// stale. Its stored pages are on every node that the snapshot shows.
class QueryTree {
 public:
  /// Reads only the proxy's catalog, and is very cheap for a table that has no tree.
  /// The snapshot must last until pack_stale_parts.
  QueryTree(TableId table, std::span<const Fragment> fragments, Snapshot snapshot);

  /// Whether build_rtree has been called.
  [[nodiscard]] bool is_built() const { return !method_.empty(); }
  [[nodiscard]] const std::string& method() const { return method_; }
  [[nodiscard]] size_t stale_parts() const { return stale_.size(); }
  [[nodiscard]] int64_t stale_rows() const { return stale_rows_; }

  /// Has the homes of the stale parts pack them anew under the snapshot, at the same time and with
  /// this transaction's own writes. Nothing is stored. The caller stashes `pages` on each node.
  void pack_stale_parts(pg::Spool& pages);

  /// For open_tree. Before pack_stale_parts, a stale part is its old version, or else is empty:
  /// that serves for estimates. Equal descriptions mean equal stored trees.
  [[nodiscard]] std::string describe() const { return rtree::encode_parts(parts_); }
  [[nodiscard]] const std::vector<rtree::Part>& parts() const { return parts_; }

 private:
  struct StalePart {
    size_t index;
    NodeId home;
    int64_t storage;
  };

  TableId table_;
  Snapshot snapshot_;
  std::string method_;
  std::vector<rtree::Part> parts_;
  std::vector<StalePart> stale_;
  int64_t stale_rows_ = 0;
};

}  // namespace geoshard::proxy
