#pragma once

// Points and great arcs of the unit sphere, as vectors.

#include <cmath>

#include "extension/core/sphere/spheroid.hpp"

namespace geoshard {

struct Vector3 {
  double x;
  double y;
  double z;

  friend Vector3 operator+(const Vector3& a, const Vector3& b) {
    return {a.x + b.x, a.y + b.y, a.z + b.z};
  }
  friend Vector3 operator-(const Vector3& a, const Vector3& b) {
    return {a.x - b.x, a.y - b.y, a.z - b.z};
  }
  friend Vector3 operator*(const Vector3& a, double k) { return {a.x * k, a.y * k, a.z * k}; }
};

inline double dot(const Vector3& a, const Vector3& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double norm(const Vector3& a) { return std::sqrt(dot(a, a)); }
inline Vector3 cross(const Vector3& a, const Vector3& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

inline Vector3 unit_vector(double longitude, double latitude) {
  const double lambda = longitude * kRadiansPerDegree;
  const double phi = latitude * kRadiansPerDegree;
  return {std::cos(phi) * std::cos(lambda), std::cos(phi) * std::sin(lambda), std::sin(phi)};
}

inline double angle_between(const Vector3& a, const Vector3& b) {
  return 2 * std::atan2(norm(a - b), norm(a + b));
}

/// A difference of longitudes, brought into [-180, 180].
inline double wrapped(double degrees) {
  return std::abs(degrees) <= 180 ? degrees : std::remainder(degrees, 360);
}

/// The shorter way between two points, which may be the same.
struct Arc {
  Arc(const Vector3& first, const Vector3& last) : from(first), to(last) {
    // The difference keeps the plane through both ends, however close they are.
    const Vector3 perpendicular = cross(from, to - from);
    const double length = norm(perpendicular);
    if (length > 1e-14) normal = perpendicular * (1 / length);
  }

  /// Between ends this far apart, rounding decides which way the arc runs.
  [[nodiscard]] bool is_nearly_antipodal() const { return dot(from, to) < -0.9999; }

  /// The sine of the angle from the arc's plane, positive to its left; zero if it has no length.
  [[nodiscard]] double side(const Vector3& point) const { return dot(normal, point); }

  [[nodiscard]] Vector3 nearest_to(const Vector3& point) const {
    if (dot(cross(normal, from), point) > 0 && dot(cross(to, normal), point) > 0) {
      const Vector3 foot = point - normal * side(point);
      if (const double length = norm(foot); length > 1e-9) return foot * (1 / length);
    }
    return dot(point - from, point - from) <= dot(point - to, point - to) ? from : to;
  }

  Vector3 from;
  Vector3 to;
  Vector3 normal{};
};

/// Positive if the arcs cross: the least distance of an end of either from the other's plane.
inline double crossing_margin(const Arc& a, const Arc& b) {
  // With all four signs alike, they cross here and not on the far side of the sphere.
  const auto [least, greatest] =
      std::minmax({-a.side(b.from), a.side(b.to), b.side(a.from), -b.side(a.to)});
  return std::max(least, -greatest);
}

/// An angle that PostGIS may compute instead of the true one lies in this range.
struct AngleRange {
  /// Its test of whether a point lies beside an edge compares cosines, and so may misplace the
  /// nearest point of a short edge by this much.
  static constexpr double kAlongEdge = 1e-7;
  /// Rounding, and the nudging of coordinates into their range.
  static constexpr double kRounding = 1e-11;

  static AngleRange between_points(double angle) { return {angle - kRounding, angle + kRounding}; }

  static AngleRange to_edge(double angle) {
    constexpr double kSquare = kAlongEdge * kAlongEdge;
    // Near the pole of an arc's great circle, all its points are about as near.
    const double rounding = angle > 1 ? kAlongEdge : kRounding;
    return {std::sqrt(std::max(0.0, angle * angle - 2 * kSquare)) - rounding,
            std::sqrt(angle * angle + 2 * kSquare) + rounding};
  }

  double low;
  double high;
};

}  // namespace geoshard
