#include "extension/core/sphere/bounds.hpp"

#include <cmath>

#include "extension/core/sphere/spheroid.hpp"

namespace geoshard {
namespace {

/// In degrees. It covers our rounding, and PostGIS's nudging of coordinates into range.
constexpr double kSlack = 1e-9;

/// Beyond this, reducing a longitude to its range loses too many digits.
constexpr double kMaxLongitude = 1e5;

SphereBounds all_longitudes(double south, double north) {
  return SphereBounds(Box::around(-180, std::max(south, -90.0), 180, std::min(north, 90.0)));
}

/// The same as bulge_at_most, but tight for a wide box that reaches to `latitude`.
double arc_bulge(double latitude, double width) {
  if (width < 5) return bulge_at_most(width);
  // The highest arc joins the two corners, and has tan(top) = tan(latitude) / cos(width / 2).
  const double radians = latitude * kRadiansPerDegree;
  const double top =
      std::atan2(std::sin(radians), std::cos(radians) * std::cos(width / 2 * kRadiansPerDegree));
  return top / kRadiansPerDegree - latitude;
}

/// The degrees of longitude that `radians` can span from a point at `latitude`, short of a pole.
double longitude_reach(double latitude, double radians) {
  const double cosine = cosine_at_least(latitude);
  if (cosine > 0.05 && radians < 0.25 * cosine) {
    const double sine = radians / cosine;
    return sine * (1 + 0.2 * sine * sine) / kRadiansPerDegree;  // at least its arcsine
  }
  const double sine = std::sin(radians) / std::cos(latitude * kRadiansPerDegree);
  return std::asin(std::min(1.0, sine * (1 + 1e-9))) / kRadiansPerDegree;
}

SphereBounds split_at_antimeridian(double west, double south, double east, double north) {
  if (west <= -180 || west > 180) {
    const double turns = 360 * std::ceil((west - 180) / 360);
    west -= turns;
    east -= turns;
  }
  if (east < 180) return SphereBounds(Box::around(west, south, east, north));
  const Box eastern = Box::around(west, south, 180, north);
  const Box western = Box::around(-180, south, east - 360, north);
  return eastern.meets(western) ? all_longitudes(south, north) : SphereBounds(eastern, western);
}

}  // namespace

Box coordinate_box(const StoredGeometry& geometry) {
  const Box plain = geometry.box();
  if (!geometry.is_geodetic() || !(plain.width() > 180)) return plain;

  double west = HUGE_VAL;
  double east = -HUGE_VAL;
  geometry.for_each_part([&](GeometryType, uint32_t, const Vertices& part) {
    for (size_t i = 0; i < part.count; ++i) {
      const double longitude = part.x(i) < 0 ? part.x(i) + 360 : part.x(i);
      west = std::min(west, longitude);
      east = std::max(east, longitude);
    }
  });
  return east - west < 180 ? Box::around(west, plain.ymin, east, plain.ymax) : plain;
}

bool may_enclose_far_side(const Box& coordinates) {
  return coordinates.width() >= 90 - 2 * kSlack && coordinates.ymin <= kSlack &&
         coordinates.ymax >= -kSlack &&
         std::floor((coordinates.xmax + kSlack) / 90) > std::ceil((coordinates.xmin - kSlack) / 90);
}

SphereBounds sphere_bounds(const Box& coordinates, double radians) {
  if (coordinates.is_empty()) return {};
  radians = std::max(0.0, radians);
  const double reach = radians / kRadiansPerDegree + kSlack;

  // The cast reflects a latitude at the pole, and leaves its longitude as it is.
  if (coordinates.ymin <= -180 || coordinates.ymax >= 180) return all_longitudes(-90, 90);
  double south = std::min<double>(coordinates.ymin, 180.0 - coordinates.ymax);
  double north = std::max<double>(coordinates.ymax, -180.0 - coordinates.ymin);

  const double width = coordinates.width();
  if (width >= 180 - kSlack || coordinates.xmin < -kMaxLongitude ||
      coordinates.xmax > kMaxLongitude) {
    // Edges may pass either way round, but cannot leave a cap that is less than a hemisphere.
    return all_longitudes(south > kSlack ? south - reach : -90,
                          north < -kSlack ? north + reach : 90);
  }
  if (may_enclose_far_side(coordinates)) return all_longitudes(-90, 90);

  if (north > 0 && north < 90) north += arc_bulge(north, width);
  if (south < 0 && south > -90) south -= arc_bulge(-south, width);
  const double latitude = std::max(north, -south);
  if (latitude + reach >= 90) return all_longitudes(south - reach, north + reach);

  const double sideways = (radians > 0 ? longitude_reach(latitude, radians) : 0) + kSlack;
  return split_at_antimeridian(coordinates.xmin - sideways, south - reach,
                               coordinates.xmax + sideways, north + reach);
}

}  // namespace geoshard
