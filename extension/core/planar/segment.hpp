#pragma once

// Points and segments, with tests that know when rounding could have changed their answer.

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "extension/core/box.hpp"

namespace geoshard::planar {

/// Beyond this the kernels' products and float boxes could overflow.
inline constexpr double kMaxCoordinate = 1e30;

struct Point {
  double x;
  double y;

  /// The same as Box::around for a point in range, in a third of the time.
  [[nodiscard]] Box box() const {
    using Floats = float __attribute__((vector_size(16)));
    using Integers = int32_t __attribute__((vector_size(16)));
    const auto near_x = static_cast<float>(x);
    const auto near_y = static_cast<float>(y);
    // Scaled, so that no remainder underflows.
    const auto rest_x = static_cast<float>((x - near_x) * 1e290);
    const auto rest_y = static_cast<float>((y - near_y) * 1e290);
    constexpr Floats kOutward{-1, -1, 1, 1};
    const auto bits = std::bit_cast<Integers>(Floats{near_x, near_y, near_x, near_y} * kOutward);
    const Integers falls_short = Floats{rest_x, rest_y, rest_x, rest_y} * kOutward > 0;
    return std::bit_cast<Box>(std::bit_cast<Floats>(bits + (falls_short & ((bits >> 31) | 1))) *
                              kOutward);
  }
  [[nodiscard]] bool is_in_range() const {
    return std::abs(x) < kMaxCoordinate && std::abs(y) < kMaxCoordinate;
  }
  friend bool operator==(const Point&, const Point&) = default;
};

struct Segment {
  Point from;
  Point to;

  [[nodiscard]] double xmin() const { return std::min(from.x, to.x); }
  [[nodiscard]] double xmax() const { return std::max(from.x, to.x); }
  [[nodiscard]] double ymin() const { return std::min(from.y, to.y); }
  [[nodiscard]] double ymax() const { return std::max(from.y, to.y); }

  [[nodiscard]] bool box_meets(const Segment& other) const {
    return std::max(xmin(), other.xmin()) <= std::min(xmax(), other.xmax()) &&
           std::max(ymin(), other.ymin()) <= std::min(ymax(), other.ymax());
  }

  [[nodiscard]] bool shares_vertex(const Segment& other) const {
    return from == other.from || from == other.to || to == other.from || to == other.to;
  }
};

/// Twice the signed area of a triangle, rounded as in PostGIS's point-in-polygon test.
struct Determinant {
  Determinant(const Segment& segment, const Point& point) {
    const double left = (segment.to.x - segment.from.x) * (point.y - segment.from.y);
    const double right = (point.x - segment.from.x) * (segment.to.y - segment.from.y);
    value = left - right;
    // Three times the bound of Shewchuk's "Adaptive Precision Floating-Point Arithmetic and Fast
    // Robust Geometric Predicates", and room for underflow.
    error = 1e-15 * (std::abs(left) + std::abs(right)) + 1e-290;
  }

  [[nodiscard]] bool has_certain_sign() const { return std::abs(value) > error; }

  double value;  // positive if the point lies to the left
  double error;
};

enum class Side : uint8_t { kRight, kLeft, kOn, kUnsure };

/// GEOS splits segments at rounded crossings, which bends them. So a side is sure only if it would
/// survive a few roundings of the coordinates.
inline Side side_of(const Segment& segment, const Point& point) {
  const auto& [from, to] = segment;
  const Determinant determinant(segment, point);
  const double length = std::abs(to.x - from.x) + std::abs(to.y - from.y);
  const double bend = 1e-15 * length * (std::abs(from.x) + std::abs(from.y) + length);
  if (std::abs(determinant.value) > determinant.error + bend) {
    return determinant.value > 0 ? Side::kLeft : Side::kRight;
  }
  const bool both_products_vanish =
      (to.x == from.x || point.y == from.y) && (point.x == from.x || to.y == from.y);
  return both_products_vanish || point == to ? Side::kOn : Side::kUnsure;
}

/// Flags for the ways in which segments meet.
enum Contact : uint8_t {
  kNoContact = 0,
  kCrossing = 1,  // at one point, inside both
  kTouching = 2,  // at an end of either, at least
  kUnsureContact = 4,
};

inline Contact contact_between(const Segment& a, const Segment& b) {
  if (!a.box_meets(b)) return kNoContact;
  const Side b_from = side_of(a, b.from);
  const Side b_to = side_of(a, b.to);
  if (b_from == b_to && b_from < Side::kOn) return kNoContact;
  const Side a_from = side_of(b, a.from);
  const Side a_to = side_of(b, a.to);
  if (a_from == a_to && a_from < Side::kOn) return kNoContact;

  const Side least_clear = std::max(std::max(b_from, b_to), std::max(a_from, a_to));
  if (least_clear < Side::kOn) return kCrossing;
  return least_clear == Side::kOn || a.shares_vertex(b) ? kTouching : kUnsureContact;
}

inline double squared_distance(const Point& a, const Point& b) {
  return (b.x - a.x) * (b.x - a.x) + (b.y - a.y) * (b.y - a.y);
}

inline double squared_distance(const Segment& segment, const Point& point) {
  const double dx = segment.to.x - segment.from.x;
  const double dy = segment.to.y - segment.from.y;
  const double px = point.x - segment.from.x;
  const double py = point.y - segment.from.y;
  // In this order of arguments the NaN of a segment without length becomes zero.
  const double along = std::min(1.0, std::max(0.0, (px * dx + py * dy) / (dx * dx + dy * dy)));
  return squared_distance(Point{along * dx, along * dy}, Point{px, py});
}

inline double squared_distance(const Box& a, const Box& b) {
  const double dx = std::max(std::max(double{a.xmin} - b.xmax, double{b.xmin} - a.xmax), 0.0);
  const double dy = std::max(std::max(double{a.ymin} - b.ymax, double{b.ymin} - a.ymax), 0.0);
  return dx * dx + dy * dy;
}

}  // namespace geoshard::planar
