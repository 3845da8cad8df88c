// ST_DWithin. PostGIS's distance is rounded in its own way, so a band around the limit is
// undecided.

#include "extension/core/planar/predicates.hpp"
#include "extension/core/planar/traversal.hpp"

namespace geoshard::planar {
namespace {

double magnitude(const Box& box) {
  return std::max(std::max(-box.xmin, box.xmax), std::max(-box.ymin, box.ymax));
}

/// Compares distances with the limit, and remembers whether any was too close to call.
class Limit {
 public:
  Limit(double distance, const Box& a, const Box& b) {
    distance = std::min(distance, 8 * kMaxCoordinate);
    const double band = 1e-12 * (distance + std::max(magnitude(a), magnitude(b))) + 1e-100;
    surely_within_ = distance > band ? (distance - band) * (distance - band) : -1;
    reach_ = distance + band;
  }

  /// Anything further is surely beyond the limit.
  [[nodiscard]] double reach() const { return reach_; }

  bool admits(const Segment& segment, const Point& point) {
    const double squared = squared_distance(segment, point);
    if (squared > reach_ * reach_) return false;
    saw_tie_ = true;
    return squared < surely_within_ || point == segment.from || point == segment.to;
  }

  bool admits(const Segment& a, const Segment& b) {
    const bool saw_earlier_tie = saw_tie_;
    saw_tie_ = false;
    const bool admitted = admits(a, b.from) || admits(a, b.to) || admits(b, a.from) ||
                          admits(b, a.to) || (!saw_tie_ && crosses(a, b));
    saw_tie_ |= saw_earlier_tie;
    return admitted;
  }

  [[nodiscard]] bool admits(const Point& a, const Point& b) const {
    return squared_distance(a, b) < surely_within_;
  }

  [[nodiscard]] bool saw_tie() const { return saw_tie_; }

 private:
  bool crosses(const Segment& a, const Segment& b) {
    const Contact contact = contact_between(a, b);
    saw_tie_ |= contact != kNoContact;
    return contact == kCrossing;
  }

  double surely_within_;  // squared
  double reach_;
  bool saw_tie_ = false;
};

}  // namespace

Verdict within_distance(Shape& a, const Point& b, double distance) {
  if (!a.is_regular() || std::isnan(distance)) return Verdict::kUndecided;
  const Box around = b.box();
  Limit limit(distance, a.box(), around);
  if (limit.admits(a.any_vertex(), b)) return Verdict::kYes;
  const Location location =
      a.dimension() == 2 && around.meets(a.box()) ? a.locate(b, around) : Location::kOutside;
  if (location == Location::kInside) return Verdict::kYes;

  const bool none =
      a.search(around.widened(limit.reach()), [&](const Chunk& chunk, const Box& box) {
        if (squared_distance(box, around) > limit.reach() * limit.reach()) return true;
        for (uint32_t i = 0; i < chunk.segments; ++i) {
          if (limit.admits(a.segment(chunk, i), b)) return false;
        }
        return true;
      });
  if (!none) return Verdict::kYes;
  return limit.saw_tie() || location != Location::kOutside ? Verdict::kUndecided : Verdict::kNo;
}

Verdict within_distance(Shape& a, Shape& b, double distance) {
  if (!a.is_regular() || !b.is_regular() || std::isnan(distance)) return Verdict::kUndecided;
  Limit limit(distance, a.box(), b.box());
  if (limit.admits(a.any_vertex(), b.any_vertex())) return Verdict::kYes;
  const bool none = for_each_near_pair(
      a, b, limit.reach(), [&](const Segment& s, const Segment& t) { return !limit.admits(s, t); });
  if (!none) return Verdict::kYes;
  if (limit.saw_tie()) return Verdict::kUndecided;

  const Placement b_in_a(b, a);
  const Placement a_in_b(a, b);
  if (b_in_a.inside + a_in_b.inside > 0) return Verdict::kYes;
  return b_in_a.is_clear() && a_in_b.is_clear() ? Verdict::kNo : Verdict::kUndecided;
}

}  // namespace geoshard::planar
