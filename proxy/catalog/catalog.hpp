#pragma once

// Reading the proxy's catalog. It is versioned like any other data, so a statement finds the
// fragments where they were when its snapshot was taken.

#include <memory>
#include <string>
#include <vector>

#include "extension/core/index/fragment.hpp"
#include "extension/core/placement/cell_map.hpp"
#include "extension/core/placement/key_space.hpp"
#include "extension/core/placement/position.hpp"
#include "extension/pg/catalog_scan.hpp"

namespace geoshard::proxy {

/// A node. The server has a type of that name.
struct Member {
  NodeId id;
  std::string name;
};

/// By id; without a snapshot, as they are now.
std::vector<Member> read_nodes(Snapshot snapshot = nullptr);

/// What the planner needs of a distributed or replicated table. It changes only together with an
/// invalidation of the shell's relation cache entry.
struct TableInfo {
  TableId id;
  Oid shell;
  bool is_replicated;
  bool is_cloned;
  AttrNumber geom_attnum;  // zero if it has none
  Oid directory;
  int32_t colocation;
  double rows;
  double bytes;
  int fragment_count;
  int node_count;
};

/// Whether `relation` is a shell; `out` may be null. Cheap enough for every table of every query.
bool find_table(Oid relation, TableInfo* out) SERVER_STYLE;

struct Layout {
  int64_t version = 0;
  /// By id. The covers include the growth.
  std::vector<Fragment> fragments;
  /// What the nodes' copies lack. Only ids and covers are set.
  std::vector<Fragment> growth;
  int32_t srid = Cover::kNoSrid;

  /// Where a fragment's range begins. It ends where the next one's does.
  struct Range {
    Position start;
    size_t fragment;  // an index into `fragments`
  };
  /// By start. Every position lies in one.
  std::vector<Range> ranges;
  KeySpace keys;
  /// The user's method, which then gives the keys.
  Oid key_function = InvalidOid;
  /// Of the ranges. Only a cloned table has them.
  std::shared_ptr<const CellMap> cells;

  /// The index of the fragment that holds a position.
  [[nodiscard]] size_t home(const Position& position) const;
};

/// Raises a serialization failure if the table was distributed after the snapshot was taken.
std::shared_ptr<const Layout> read_layout(const TableInfo& table, Snapshot snapshot);

}  // namespace geoshard::proxy
