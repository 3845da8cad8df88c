#pragma once

#include <compare>
#include <cstdint>
#include <limits>

namespace geoshard {

/// A row's place in its table's order. A fragment holds a range of these, so rows that share a key
/// can still be spread.
struct Position {
  int64_t key = 0;
  int64_t row_id = 0;

  friend auto operator<=>(const Position&, const Position&) = default;
};

inline constexpr Position kFirstPosition{std::numeric_limits<int64_t>::min(), 0};

}  // namespace geoshard
