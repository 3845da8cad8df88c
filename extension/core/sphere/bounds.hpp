#pragma once

// Boxes of longitudes and latitudes that are right on the sphere.

#include <array>
#include <cstddef>

#include "extension/core/box.hpp"
#include "extension/core/stored_geometry.hpp"

namespace geoshard {

/// For a geometry, its box. For a geography, a box of its vertices, whose longitudes run past 180
/// where that keeps a shape across the antimeridian narrow.
Box coordinate_box(const StoredGeometry& geometry);

/// At most two disjoint boxes within [-180, 180] x [-90, 90].
class SphereBounds {
 public:
  SphereBounds() = default;
  explicit SphereBounds(const Box& only) : boxes_{only}, size_(1) {}
  SphereBounds(const Box& first, const Box& second) : boxes_{first, second}, size_(2) {}

  [[nodiscard]] const Box* begin() const { return boxes_.data(); }
  [[nodiscard]] const Box* end() const { return boxes_.data() + size_; }
  [[nodiscard]] size_t size() const { return size_; }

  /// Both as one box, whose longitudes then run past 180.
  [[nodiscard]] Box unwrapped() const {
    if (size_ < 2) return boxes_[0];
    return {boxes_[0].xmin, boxes_[0].ymin, round_up(boxes_[1].xmax + 360.0), boxes_[0].ymax};
  }

  [[nodiscard]] bool meets(const Box& other) const {
    return (size_ > 0 && boxes_[0].meets(other)) || (size_ > 1 && boxes_[1].meets(other));
  }
  [[nodiscard]] bool meets(const SphereBounds& other) const {
    return (size_ > 0 && other.meets(boxes_[0])) || (size_ > 1 && other.meets(boxes_[1]));
  }

 private:
  std::array<Box, 2> boxes_;
  size_t size_ = 0;
};

/// Holds every point within `radians` of any geography, or geometry cast to one, whose coordinate
/// box lies in `coordinates`. So if two rows are within an angle r, and boxes A and B hold their
/// coordinate boxes, then sphere_bounds(A, r) meets sphere_bounds(B, 0).
///
/// A negative or NaN angle counts as zero. To allow for PostGIS's tolerances, take the angle from
/// Spheroid::angle_covering, even for a distance of zero.
SphereBounds sphere_bounds(const Box& coordinates, double radians);

/// Whether PostGIS may take a ring with these coordinates for the larger of the two areas that it
/// bounds. It does so, depending on the ring's first edge, once the ring meets all three
/// coordinate planes.
bool may_enclose_far_side(const Box& coordinates);

/// At most how many degrees a great arc strays poleward of its ends, at any latitude, if they are
/// `width` degrees of longitude apart.
inline double bulge_at_most(double width) { return width < 50 ? 0.0012 * width * width : 90; }

/// A cheap lower bound of the cosine of a latitude in degrees, within 0.001 of it.
inline double cosine_at_least(double latitude) {
  const double square = latitude * latitude * 3.0461741978670862e-4;  // in radians
  return std::max(0.0, 1 - square * (1.0 / 2 - square * (1.0 / 24 - square * (1.0 / 720))));
}

}  // namespace geoshard
