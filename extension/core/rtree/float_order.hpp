#pragma once

#include <bit>
#include <cstdint>

namespace geoshard::rtree {

/// A float's place among all floats. Close values have close ranks.
inline uint32_t rank_of(float value) {
  const auto bits = std::bit_cast<int32_t>(value);
  return static_cast<uint32_t>(bits ^ (bits >> 31 | INT32_MIN));
}

/// Only the low 32 bits count.
inline float float_of_rank(uint64_t rank) {
  const auto bits = static_cast<int32_t>(rank);
  return std::bit_cast<float>(bits ^ (~bits >> 31 | INT32_MIN));
}

}  // namespace geoshard::rtree
