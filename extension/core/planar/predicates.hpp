#pragma once

// PostGIS's planar predicates. Each kernel gives PostGIS's answer for valid geometry, or no answer.
// They do not look at SRIDs. Points must be in range; shapes need not be regular.

#include "extension/core/planar/shape.hpp"
#include "extension/core/predicate.hpp"
#include "extension/core/verdict.hpp"

namespace geoshard::planar {

/// PostGIS's own first test, which needs no shapes. The boxes are known to meet.
inline bool boxes_allow(Predicate predicate, const Box& a, const Box& b) {
  if (predicate == Predicate::kContains || predicate == Predicate::kCovers) return a.contains(b);
  if (predicate == Predicate::kWithin || predicate == Predicate::kCoveredBy) return b.contains(a);
  return predicate != Predicate::kEquals || a == b;
}

/// For any predicate but kBoxesMeet and kDWithin. `around` is the point's box.
Verdict relate(Predicate predicate, const Point& a, const Point& b);
Verdict relate(Predicate predicate, Shape& a, const Point& b, const Box& around);
Verdict relate(Predicate predicate, Shape& a, Shape& b);

/// The distance must not be negative.
inline Verdict within_distance(const Point& a, const Point& b, double distance) {
  return verdict_of(std::sqrt(squared_distance(a, b)) <= distance);
}
Verdict within_distance(Shape& a, const Point& b, double distance);
Verdict within_distance(Shape& a, Shape& b, double distance);

}  // namespace geoshard::planar
