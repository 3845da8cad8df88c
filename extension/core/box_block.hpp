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
    xmin.fill(kFloatInfinity);
    ymin.fill(kFloatInfinity);
    xmax.fill(-kFloatInfinity);
    ymax.fill(-kFloatInfinity);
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
    using Quad = float __attribute__((vector_size(16)));
    const auto fold = [](const std::array<float, kSize>& values, auto pick) {
      const auto quads = std::bit_cast<std::array<Quad, 4>>(values);
      const Quad best = pick(pick(quads[0], quads[1]), pick(quads[2], quads[3]));
      return pick(pick(best[0], best[1]), pick(best[2], best[3]));
    };
    const auto least = [](auto a, auto b) { return a < b ? a : b; };
    const auto greatest = [](auto a, auto b) { return a > b ? a : b; };
    return {fold(xmin, least), fold(ymin, least), fold(xmax, greatest), fold(ymax, greatest)};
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
