#pragma once

#include <cstdint>

namespace geoshard {

/// The predicates that hold only for geometries whose boxes meet, or lie within a distance.
/// The one exception is kEquals, which also holds between any two empty geometries.
enum class Predicate : uint8_t {
  kBoxesMeet,  // &&
  kIntersects,
  kContains,
  kWithin,
  kCovers,
  kCoveredBy,
  kTouches,
  kCrosses,
  kOverlaps,
  kEquals,
  kDWithin,
};

/// The predicate that gives the same answer with its two arguments swapped.
constexpr Predicate commuted(Predicate predicate) {
  switch (predicate) {
    case Predicate::kContains:
      return Predicate::kWithin;
    case Predicate::kWithin:
      return Predicate::kContains;
    case Predicate::kCovers:
      return Predicate::kCoveredBy;
    case Predicate::kCoveredBy:
      return Predicate::kCovers;
    default:
      return predicate;
  }
}

}  // namespace geoshard
