#pragma once

// PostGIS's planar distance, to the last bit where its arithmetic can be foretold.

#include "extension/core/planar/shape.hpp"

namespace geoshard {

struct Distance {
  double value;
  bool is_exact;  // otherwise PostGIS's is no less, and usually very near
};

namespace planar {

/// Points must be in range; shapes need not be regular.
inline Distance distance(const Point& a, const Point& b) {
  return {std::sqrt(squared_distance(a, b)), true};
}
Distance distance(Shape& shape, const Point& point);
Distance distance(Shape& a, Shape& b);

}  // namespace planar
}  // namespace geoshard
