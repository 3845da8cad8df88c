#pragma once

// A fragment of a cloned table holds its own rows, and copies of other fragments' rows that reach
// into its cell. A copy has its row's identity, negated. The global index describes no copies.

#include <cstdint>
#include <string>

#include "extension/core/index/fragment.hpp"

namespace geoshard {

constexpr int64_t copy_id(int64_t row_id) { return -row_id; }
constexpr bool is_copy(int64_t stored_id) { return stored_id < 0; }

/// As SQL. A node's planner expects nearly all rows to pass this, but only a third to pass `> 0`,
/// for which it might also take the index.
inline constexpr const char* kIsNoCopy = "geoshard_row_id >> 63 <> -1";

/// Changes a list of columns that ends with the identity, so that a copy passes for its row.
inline std::string with_copies_as_rows(std::string columns) {
  const std::string id = kRowIdColumn;
  return columns.insert(columns.size() - id.size(), "abs(" + id + ") AS ");
}

}  // namespace geoshard
