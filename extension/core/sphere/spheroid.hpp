#pragma once

#include <algorithm>
#include <numbers>

namespace geoshard {

inline constexpr double kRadiansPerDegree = std::numbers::pi / 180;

/// How far, in radians, PostGIS can misplace a shape: about three metres on Earth. It takes two
/// edges for collinear, and so for touching, when their planes are within 3.2e-7 of each other.
inline constexpr double kAngularTolerance = 5e-7;

/// An ellipsoid of revolution, in metres.
struct Spheroid {
  double equatorial_radius = 0;
  double polar_radius = 0;

  /// The radius of the sphere that PostGIS uses in its place.
  [[nodiscard]] double mean_radius() const { return (2 * equatorial_radius + polar_radius) / 3; }
  [[nodiscard]] Spheroid as_sphere() const { return {mean_radius(), mean_radius()}; }

  /// The extreme radii of curvature. A distance lies between these multiples of the angle that
  /// the same longitudes and latitudes span on a sphere, and so does the mean radius.
  [[nodiscard]] double least_radius() const { return std::min(at_equator(), at_pole()); }
  [[nodiscard]] double greatest_radius() const { return std::max(at_equator(), at_pole()); }

  /// No two shapes that PostGIS places within `metres`, on this spheroid or on its sphere, are
  /// further apart than this angle. A negative or NaN distance counts as zero.
  [[nodiscard]] double angle_covering(double metres) const {
    return std::max(0.0, metres) / least_radius() * (1 + 1e-9) + kAngularTolerance;
  }

 private:
  [[nodiscard]] double at_equator() const {
    return polar_radius * polar_radius / equatorial_radius;
  }
  [[nodiscard]] double at_pole() const {
    return equatorial_radius * equatorial_radius / polar_radius;
  }
};

inline constexpr Spheroid kWgs84{6378137, 6356752.314245179};

}  // namespace geoshard
