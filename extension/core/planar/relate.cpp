// The topological predicates. They are decided where the shapes' segments clearly cross or clearly
// stay apart. Mere touching settles little more than kIntersects, and is left to PostGIS.

#include "extension/core/planar/predicates.hpp"
#include "extension/core/planar/traversal.hpp"

namespace geoshard::planar {
namespace {

using enum Predicate;

/// The kinds of contact between two shapes' segments, until one of `enough` has been found.
unsigned find_contacts(const Shape& a, const Shape& b, unsigned enough) {
  unsigned found = kNoContact;
  for_each_near_pair(a, b, 0, [&](const Segment& first, const Segment& second) {
    found |= contact_between(first, second);
    return (found & enough) == 0;
  });
  return found;
}

/// Whether dimensions alone show that the predicate is false.
bool is_ruled_out(Predicate predicate, const Shape& a, const Shape& b) {
  switch (predicate) {
    case kContains:
    case kCovers:
      return a.dimension() < b.dimension();
    case kEquals:
    case kOverlaps:
      return a.dimension() != b.dimension();
    case kCrosses:
      return a.dimension() == b.dimension() && a.dimension() != 1;
    case kTouches:
      return a.dimension() == 0 && b.dimension() == 0;
    default:
      return false;
  }
}

/// The pairs for which PostGIS uses its own arithmetic rather than GEOS.
Verdict relate_area_to_points(Predicate predicate, Shape& area, const Shape& points) {
  const Placement placed(points, area);
  if (placed.unsure > 0) return Verdict::kUndecided;
  if (predicate == kIntersects) return verdict_of(placed.inside + placed.on_edge > 0);
  const bool covered = placed.inside + placed.on_edge == points.part_count();
  return verdict_of(covered && (predicate == kCovers || placed.inside > 0));
}

/// A guess that settles most overlapping pairs of compact areas.
bool share_middle_of_boxes(Shape& a, Shape& b) {
  const Box common = a.box().intersection(b.box());
  const Point middle{common.centre_x(), common.centre_y()};
  const Box around = middle.box();
  return !common.is_empty() && a.locate(middle, around) == Location::kInside &&
         b.locate(middle, around) == Location::kInside;
}

Verdict intersects(Shape& a, Shape& b) {
  if (b.dimension() == 2 && share_middle_of_boxes(a, b)) return Verdict::kYes;
  const unsigned contacts = find_contacts(a, b, kCrossing | kTouching);
  if ((contacts & (kCrossing | kTouching)) != 0) return Verdict::kYes;
  const Placement b_in_a(b, a);
  if (b_in_a.inside > 0) return Verdict::kYes;
  const Placement a_in_b(a, b);
  if (a_in_b.inside > 0) return Verdict::kYes;
  return contacts == kNoContact && b_in_a.is_clear() && a_in_b.is_clear() ? Verdict::kNo
                                                                          : Verdict::kUndecided;
}

/// For shapes whose segments do not meet. `a` has at least the dimension of `b`.
Verdict relate_apart(Predicate predicate, Shape& a, Shape& b) {
  if (predicate == kTouches || predicate == kEquals) return Verdict::kNo;
  const Placement b_in_a(b, a);
  const Placement a_in_b(a, b);
  if (!b_in_a.is_clear() || !a_in_b.is_clear()) return Verdict::kUndecided;
  // A ring of the container that lies within the other shape borders on a gap there.
  const bool a_covers = b_in_a.inside == b.part_count() && a_in_b.inside == 0;
  const bool b_covers = a_in_b.inside == a.part_count() && b_in_a.inside == 0;
  if (predicate == kContains || predicate == kCovers) return verdict_of(a_covers);
  return verdict_of(b_in_a.inside + a_in_b.inside > 0 && !a_covers && !b_covers);
}

/// For the predicates other than kIntersects. `a` has at least the dimension of `b`.
Verdict relate_interiors(Predicate predicate, Shape& a, Shape& b) {
  // A line may cross an edge just where another ring or line ends, and so stay on one side.
  const bool crossing_suffices = b.dimension() == 2 || (a.dimension() == 2 && a.part_count() == 1);
  const unsigned decisive = crossing_suffices ? kCrossing : kTouching | kUnsureContact;
  const unsigned contacts = find_contacts(a, b, decisive);
  if (contacts == kNoContact) return relate_apart(predicate, a, b);
  if (contacts == kCrossing || (crossing_suffices && (contacts & kCrossing) != 0)) {
    return verdict_of(predicate == (b.dimension() == 2 ? kOverlaps : kCrosses));
  }
  return Verdict::kUndecided;
}

Verdict relate_area_to_point(Predicate predicate, Location location) {
  if (location == Location::kUnsure) return Verdict::kUndecided;
  if (predicate == kContains) return verdict_of(location == Location::kInside);
  if (predicate != kTouches) return verdict_of(location != Location::kOutside);
  return location == Location::kOnEdge ? Verdict::kUndecided : Verdict::kNo;
}

}  // namespace

Verdict relate(Predicate predicate, const Point& a, const Point& b) {
  return verdict_of(a == b && predicate != kTouches && predicate != kCrosses &&
                    predicate != kOverlaps);
}

Verdict relate(Predicate predicate, Shape& a, const Point& b, const Box& around) {
  if (!a.is_regular()) return Verdict::kUndecided;
  if (predicate == kCrosses || predicate == kOverlaps) return Verdict::kNo;
  if (predicate == kWithin || predicate == kCoveredBy || predicate == kEquals) {
    return a.dimension() == 0 && a.box() == around ? Verdict::kUndecided : Verdict::kNo;
  }
  if (a.dimension() == 2) return relate_area_to_point(predicate, a.locate(b, around));

  unsigned contacts = kNoContact;
  a.search(around, [&](const Chunk& chunk, const Box&) {
    for (uint32_t i = 0; i < chunk.segments; ++i) {
      contacts |= contact_between(a.segment(chunk, i), {b, b});
    }
    return (contacts & kTouching) == 0;
  });
  if (contacts == kNoContact) return Verdict::kNo;
  if ((contacts & kTouching) == 0) return Verdict::kUndecided;
  if (predicate == kIntersects || predicate == kCovers) return Verdict::kYes;
  // On a line it depends on whether the point is an end.
  return a.dimension() == 0 ? verdict_of(predicate == kContains) : Verdict::kUndecided;
}

Verdict relate(Predicate predicate, Shape& a, Shape& b) {
  if (!a.is_regular() || !b.is_regular()) return Verdict::kUndecided;
  if (predicate == kWithin || predicate == kCoveredBy) return relate(commuted(predicate), b, a);
  if (is_ruled_out(predicate, a, b)) return Verdict::kNo;
  if (a.dimension() < b.dimension()) return relate(predicate, b, a);  // symmetric by now

  if (a.dimension() == 2 && b.dimension() == 0 && predicate != kTouches && predicate != kCrosses) {
    return relate_area_to_points(predicate, a, b);
  }
  if (a.box() == b.box() && a.bytes() == b.bytes()) {
    return verdict_of(predicate != kTouches && predicate != kCrosses && predicate != kOverlaps);
  }
  return predicate == kIntersects ? intersects(a, b) : relate_interiors(predicate, a, b);
}

}  // namespace geoshard::planar
