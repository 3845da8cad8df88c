#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "extension/core/box.hpp"

namespace geoshard {

inline constexpr int kMaxHilbertOrder = 31;

namespace detail {

/// Four levels of the curve at a time. An entry's position is (state, 4 bits of x, 4 bits of y),
/// its value (next state, 8 bits of the index). A state is two flags: axes swapped, axes mirrored.
inline constexpr auto kHilbertSteps = [] {
  std::array<uint16_t, 1024> steps{};
  for (unsigned position = 0; position < steps.size(); ++position) {
    unsigned swapped = position >> 8 & 1;
    unsigned mirrored = position >> 9;
    unsigned index = 0;
    for (int bit = 3; bit >= 0; --bit) {
      const unsigned x = (position >> (bit + (swapped != 0 ? 0 : 4)) & 1) ^ mirrored;
      const unsigned y = (position >> (bit + (swapped != 0 ? 4 : 0)) & 1) ^ mirrored;
      index = index << 2 | (3 * x ^ y);
      mirrored ^= x & ~y;
      swapped ^= y ^ 1;
    }
    steps[position] = static_cast<uint16_t>(mirrored << 9 | swapped << 8 | index);
  }
  return steps;
}();

}  // namespace detail

/// The position of cell (x, y) along the curve through 2^order by 2^order cells, which runs from
/// (0, 0) to (2^order - 1, 0). Dropping an index's last two bits gives that of the parent cell.
constexpr uint64_t hilbert_index(uint32_t x, uint32_t y, int order) {
  const int padded_order = (order + 3) & ~3;
  // Each level of padding swaps the axes once.
  unsigned state = (static_cast<unsigned>(order) & 1) << 8;
  uint64_t index = 0;
  for (int shift = padded_order - 4; shift >= 0; shift -= 4) {
    const unsigned step = detail::kHilbertSteps[state | (x >> shift & 15) << 4 | (y >> shift & 15)];
    index = index << 8 | (step & 255);
    state = step & 0x300;
  }
  return index;
}

/// The curve laid over a rectangle. Whatever lies outside it belongs to the nearest cell.
class HilbertCurve {
 public:
  HilbertCurve(const Box& domain, int order)
      : xmin_(domain.xmin),
        ymin_(domain.ymin),
        last_cell_(static_cast<double>((uint64_t{1} << order) - 1)),
        x_scale_(domain.width() > 0 ? (last_cell_ + 1) / domain.width() : 0),
        y_scale_(domain.height() > 0 ? (last_cell_ + 1) / domain.height() : 0),
        order_(order) {}

  [[nodiscard]] uint32_t column(double x) const { return clamped((x - xmin_) * x_scale_); }
  [[nodiscard]] uint32_t row(double y) const { return clamped((y - ymin_) * y_scale_); }

  [[nodiscard]] uint64_t key(double x, double y) const {
    return hilbert_index(column(x), row(y), order_);
  }

  /// The key of the centre; zero for the empty box.
  [[nodiscard]] uint64_t key(const Box& box) const { return key(box.centre_x(), box.centre_y()); }

 private:
  /// A NaN gives zero.
  [[nodiscard]] uint32_t clamped(double cell) const {
    return static_cast<uint32_t>(std::min(last_cell_, std::max(0.0, cell)));
  }

  double xmin_;
  double ymin_;
  double last_cell_;
  double x_scale_;
  double y_scale_;
  int order_;
};

inline uint64_t hilbert_key(const Box& box, const Box& domain, int order = kMaxHilbertOrder) {
  return HilbertCurve(domain, order).key(box);
}

/// The ordinals of the boxes that are not empty, in an order that keeps neighbours together however
/// clustered they are. Runs of up to `grain` close boxes may be left in any order.
std::vector<uint32_t> spatial_order(std::span<const Box> boxes, size_t grain = 8);

/// Whether neighbours in the list are mostly neighbours in the plane. It is a quick guess.
bool is_spatially_ordered(std::span<const Box> boxes);

}  // namespace geoshard
