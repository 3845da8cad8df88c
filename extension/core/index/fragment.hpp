#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <string>

#include "extension/core/index/cover.hpp"

namespace geoshard {

using NodeId = int32_t;
using TableId = int32_t;
using FragmentId = int32_t;

/// The node of a replicated table's one fragment.
inline constexpr NodeId kEveryNode = 0;

/// The hidden bigint column of each fragment that identifies a row within its table, for life.
/// Identities are positive and below kRowIdLimit, so that one fits a ctid.
inline constexpr const char* kRowIdColumn = "geoshard_row_id";
inline constexpr int64_t kRowIdLimit = int64_t{1} << 42;

/// An entry of the global index.
struct Fragment {
  FragmentId id = 0;
  NodeId node = kEveryNode;
  /// Names the table on the node. A moved or rewritten fragment gets a new one, so that older
  /// snapshots can go on reading the old.
  int64_t storage = 0;
  int64_t rows = 0;
  int64_t bytes = 0;
  double load = 0;
  Cover cover;

  [[nodiscard]] Fragment with_cover(Cover other) const {
    return {id, node, storage, rows, bytes, load, std::move(other)};
  }
};

/// In a list that is ordered by id; null if it is not there.
inline const Fragment* find_fragment(std::span<const Fragment> fragments, FragmentId id) {
  const auto found = std::partition_point(fragments.begin(), fragments.end(),
                                          [&](const Fragment& each) { return each.id < id; });
  return found != fragments.end() && found->id == id ? &*found : nullptr;
}

inline std::string storage_name(int64_t storage) {
  return "geoshard_data.fragment_" + std::to_string(storage);
}

}  // namespace geoshard
