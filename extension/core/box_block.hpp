#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <vector>

#include "extension/core/box.hpp"

namespace geoshard {

/// Sixteen boxes, stored by coordinate so that one box is tested against all at once.
/// Slots start empty, and an empty slot meets no finite box.
struct alignas(64) BoxBlock {
  static constexpr uint32_t kSize = 16;

  BoxBlock() {
    for (uint32_t slot = 0; slot < kSize; ++slot) set(slot, {});
  }

  [[nodiscard]] Box get(uint32_t slot) const {
    return {xmin[slot], ymin[slot], xmax[slot], ymax[slot]};
  }

  void set(uint32_t slot, const Box& box) {
    xmin[slot] = box.xmin;
    ymin[slot] = box.ymin;
    xmax[slot] = box.xmax;
    ymax[slot] = box.ymax;
  }

  [[nodiscard]] Box bounds() const {
    Box all;
    for (uint32_t slot = 0; slot < kSize; ++slot) all.add(get(slot));
    return all;
  }

  /// A bit for each slot whose box meets `box`.
  [[nodiscard]] uint32_t meeting(const Box& box) const;

  std::array<float, kSize> xmin;
  std::array<float, kSize> ymin;
  std::array<float, kSize> xmax;
  std::array<float, kSize> ymax;
};

struct BlockTest {
  const char* name;
  uint32_t (*meeting)(const BoxBlock& block, const Box& box);
};

/// The implementations that this CPU can run, from the portable one to the fastest.
std::vector<BlockTest> supported_block_tests();

extern const BlockTest kFastestBlockTest;

inline uint32_t BoxBlock::meeting(const Box& box) const {
  return kFastestBlockTest.meeting(*this, box);
}

/// Removes the lowest bit of a mask and returns its position.
inline uint32_t pop_slot(uint32_t& mask) {
  const auto slot = static_cast<uint32_t>(std::countr_zero(mask));
  mask &= mask - 1;
  return slot;
}

}  // namespace geoshard
