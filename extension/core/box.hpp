#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <limits>

namespace geoshard {

inline constexpr float kFloatMax = std::numeric_limits<float>::max();
inline constexpr float kFloatInfinity = std::numeric_limits<float>::infinity();

/// The least float that is not below `value`, clamped to the finite range as PostGIS does.
inline float round_up(double value) {
  const double clamped = std::min<double>(std::max<double>(value, -kFloatMax), kFloatMax);
  const auto nearest = static_cast<float>(clamped);
  const bool below = nearest < clamped;
  const auto bits = std::bit_cast<int32_t>(nearest);
  // Without a branch: half of all coordinates round down.
  return std::bit_cast<float>(bits + static_cast<int32_t>(below) * ((bits >> 31) | 1));
}

inline float round_down(double value) { return -round_up(-value); }

/// A closed rectangle in floats, as PostGIS keeps them. The default one is empty and meets nothing.
struct Box {
  float xmin = kFloatInfinity;
  float ymin = kFloatInfinity;
  float xmax = -kFloatInfinity;
  float ymax = -kFloatInfinity;

  /// Rounds outward. A NaN gives the empty box, so that it cannot spoil the boxes it is added to.
  static Box around(double x1, double y1, double x2, double y2) {
    if (!(x1 <= x2 && y1 <= y2)) return {};
    return {round_down(x1), round_down(y1), round_up(x2), round_up(y2)};
  }

  static constexpr Box everything() { return {-kFloatMax, -kFloatMax, kFloatMax, kFloatMax}; }

  [[nodiscard]] bool is_empty() const { return !(xmin <= xmax && ymin <= ymax); }
  [[nodiscard]] double width() const { return static_cast<double>(xmax) - xmin; }
  [[nodiscard]] double height() const { return static_cast<double>(ymax) - ymin; }
  [[nodiscard]] double area() const { return is_empty() ? 0 : width() * height(); }
  [[nodiscard]] double centre_x() const { return (static_cast<double>(xmin) + xmax) / 2; }
  [[nodiscard]] double centre_y() const { return (static_cast<double>(ymin) + ymax) / 2; }

  [[nodiscard]] bool meets(const Box& other) const {
    return xmin <= other.xmax && other.xmin <= xmax && ymin <= other.ymax && other.ymin <= ymax;
  }

  [[nodiscard]] bool contains(const Box& other) const {
    return xmin <= other.xmin && other.xmax <= xmax && ymin <= other.ymin && other.ymax <= ymax;
  }

  void add(const Box& other) {
    xmin = std::min(xmin, other.xmin);
    ymin = std::min(ymin, other.ymin);
    xmax = std::max(xmax, other.xmax);
    ymax = std::max(ymax, other.ymax);
  }

  [[nodiscard]] Box intersection(const Box& other) const {
    if (!meets(other)) return {};
    return {std::max(xmin, other.xmin), std::max(ymin, other.ymin), std::min(xmax, other.xmax),
            std::min(ymax, other.ymax)};
  }

  /// Holds every point that a distance computed in doubles could place within `distance`.
  [[nodiscard]] Box widened(double distance) const {
    if (is_empty()) return {};
    const double reach = distance * (1 + 1e-12);
    return around(xmin - reach, ymin - reach, xmax + reach, ymax + reach);
  }

  friend bool operator==(const Box&, const Box&) = default;
};

}  // namespace geoshard
