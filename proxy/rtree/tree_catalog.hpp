#pragma once

// What the proxy's catalog says of a table's R-tree, and which of its parts are fresh.

#include <map>
#include <optional>
#include <string>

#include "extension/core/rtree/part.hpp"
#include "extension/pg/catalog_scan.hpp"

extern "C" {
#include <datatype/timestamp.h>
}

namespace geoshard::proxy {

/// Tells one state of a fragment's shapes from the others. A snapshot that shows a part also shows
/// every edit that the part has, so if it counts no more edits, it shows the same rows.
struct Stamp {
  int64_t storage = 0;
  int64_t edits = 0;
  int64_t truncations = 0;

  friend bool operator==(const Stamp&, const Stamp&) = default;
};

struct FragmentState {
  NodeId node = kEveryNode;
  int64_t rows = 0;
  Stamp stamp;
  /// Nothing while maintenance has yet to fold the latest edit.
  std::optional<TimestampTz> quiet_since;
  std::optional<rtree::Part> part;
  bool is_fresh = false;
};

using FragmentStates = std::map<FragmentId, FragmentState>;

/// Empty if the table has no tree. Without a snapshot, as it is now.
std::string read_tree_method(TableId table, Snapshot snapshot);

FragmentStates read_fragment_states(TableId table, Snapshot snapshot);

/// The table must be locked.
std::string geometry_column_of(TableId table);

}  // namespace geoshard::proxy
