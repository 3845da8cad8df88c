#pragma once

// Kamel and Faloutsos, "Parallel R-trees".

#include <algorithm>

#include "extension/core/box.hpp"

namespace geoshard {

/// The share of the range queries in an area that meet both of two boxes in it.
class Proximity {
 public:
  explicit Proximity(const Box& area)
      : per_width_(area.width() > 0 ? 1 / area.width() : 0),
        per_height_(area.height() > 0 ? 1 / area.height() : 0) {}

  /// Zero if either is empty.
  [[nodiscard]] double operator()(const Box& a, const Box& b) const {
    if (a.is_empty() || b.is_empty()) return 0;
    const double x = double{std::min(a.xmax, b.xmax)} - std::max(a.xmin, b.xmin);
    const double y = double{std::min(a.ymax, b.ymax)} - std::max(a.ymin, b.ymin);
    return along_axis(x * per_width_) * along_axis(y * per_height_);
  }

 private:
  /// A negative overlap is a gap.
  static double along_axis(double overlap) {
    return (overlap >= 0 ? 1 + 2 * overlap : (1 + overlap) * (1 + overlap)) / 3;
  }

  double per_width_;
  double per_height_;
};

}  // namespace geoshard
