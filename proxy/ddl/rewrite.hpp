#pragma once

// The changes that need every row on the proxy.

#include <string>

#include "proxy/distribute/options.hpp"

namespace geoshard::proxy {

/// Makes a distributed table local for the length of one command, so that the server can rewrite
/// or check its rows as it would any table's.
class Recall {
 public:
  /// `changes_geometry` tells that the command will retype the distribution column.
  Recall(Oid shell, bool changes_geometry);

  /// Distributes it again, with the same options and R-tree and, where they still fit, the same
  /// cuts.
  void finish();

 private:
  void check_geometry_column(Relation table) const;

  Oid shell_;
  DistributeOptions options_;
  std::string rtree_method_;  // empty if it has no R-tree
};

/// For a new unique index. Rows keep their identities, and stay where they are.
void rebuild_directory(Relation shell, const TableInfo& table);

/// Throws "cannot <action> distributed table ...".
[[noreturn]] void refuse_change(Oid shell, const std::string& action);

}  // namespace geoshard::proxy
