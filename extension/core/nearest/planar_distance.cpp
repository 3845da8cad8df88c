#include "extension/core/nearest/planar_distance.hpp"

#include "extension/core/nearest/gauge.hpp"
#include "extension/core/planar/traversal.hpp"

namespace geoshard::planar {
namespace {

constexpr Distance kUnknown{0, false};

/// Unlike squared_distance, this rounds as PostGIS does: it finds the nearest point first.
double squared_distance_as_postgis(const Segment& segment, const Point& point) {
  const auto& [from, to] = segment;
  const double dx = to.x - from.x;
  const double dy = to.y - from.y;
  const double projection = (point.x - from.x) * dx + (point.y - from.y) * dy;
  if (projection < 0 || from == to) return squared_distance(point, from);
  const double squared_length = dx * dx + dy * dy;
  if (projection >= squared_length) return squared_distance(point, to);
  if ((from.y - point.y) * dx == (from.x - point.x) * dy) return 0;
  const double along = projection / squared_length;
  return squared_distance(point, Point{from.x + along * dx, from.y + along * dy});
}

double magnitude(const Box& box) {
  return std::max(std::max(-box.xmin, box.xmax), std::max(-box.ymin, box.ymax));
}

/// The least of some squared distances, and whether another came so close that the answer depends
/// on which of them PostGIS looks at.
class Minimum {
 public:
  Minimum(const Box& a, const Box& b) : slack_(1e-13 * std::max(magnitude(a), magnitude(b))) {}

  void add(double squared) {
    if (squared >= runner_up_ || squared == least_) return;
    runner_up_ = std::max(least_, squared);
    least_ = std::min(least_, squared);
  }

  /// Nothing beyond reach() can matter. It lags until update_reach().
  [[nodiscard]] const double& reach() const { return reach_; }
  void update_reach() { reach_ = value() + slack_; }

  [[nodiscard]] double value() const { return std::sqrt(least_); }
  [[nodiscard]] bool is_about_zero() const { return value() <= slack_; }
  [[nodiscard]] Distance if_unrivalled() const {
    if (std::sqrt(runner_up_) > reach_) return {value(), true};
    return {std::max(0.0, value() - slack_), false};
  }

 private:
  double slack_;
  double least_ = HUGE_VAL;
  double runner_up_ = HUGE_VAL;
  double reach_ = HUGE_VAL;
};

/// PostGIS measures to one ring of a polygon only, which a ring that touches it may rival.
bool has_several_rings(const Shape& shape) {
  return shape.dimension() == 2 && shape.part_count() > 1;
}

Distance distance_to_points(Shape& shape, const Shape& points) {
  Distance nearest{HUGE_VAL, true};
  double reach = HUGE_VAL;
  Gauge::in_plane(shape.box())
      .descend(points.layout(), points.nodes(), reach, [&](uint32_t position, const Box&) {
        check_interrupts();
        const Distance next = distance(shape, points.vertex(points.chunk(position), 0));
        if (next.value < nearest.value) nearest = next;
        reach = nearest.value > 0 ? nearest.value + 1e-13 * magnitude(shape.box()) : -1;
      });
  return nearest;
}

/// So clearly that no way of computing it could say otherwise.
bool plainly_meet(const Segment& a, const Segment& b) {
  const auto straddles = [](const Segment& line, const Segment& other) {
    const Determinant from(line, other.from);
    const Determinant to(line, other.to);
    const double margin = 1e6 * (from.error + to.error);
    return std::min(from.value, to.value) < -margin && std::max(from.value, to.value) > margin;
  };
  return a.shares_vertex(b) || (straddles(a, b) && straddles(b, a));
}

/// Where the boxes of two parts overlap, PostGIS takes every segment forwards. Where they do not,
/// it sweeps over the vertices, and may take a segment from either end.
bool takes_segments_forwards(const Shape& a, const Shape& b) {
  const Box common = a.box().intersection(b.box());
  return a.part_count() == 1 && b.part_count() == 1 && !common.is_empty() &&
         std::min(common.width(), common.height()) > 1e-6 * magnitude(common);
}

}  // namespace

Distance distance(Shape& shape, const Point& point) {
  if (!shape.is_regular()) return kUnknown;
  const Box around = point.box();
  if (shape.dimension() == 2 && around.meets(shape.box())) {
    const Location location = shape.locate(point, around);
    if (location != Location::kOutside) return {0, location == Location::kInside};
  }

  Minimum minimum(shape.box(), around);
  Gauge::in_plane(around).descend(
      shape.layout(), shape.nodes(), minimum.reach(), [&](uint32_t position, const Box&) {
        const Chunk& chunk = shape.chunk(position);
        if (chunk.starts_part) minimum.add(squared_distance(point, shape.vertex(chunk, 0)));
        for (uint32_t i = 0; i < chunk.segments; ++i) {
          minimum.add(squared_distance_as_postgis(shape.segment(chunk, i), point));
        }
        minimum.update_reach();
      });
  return has_several_rings(shape) ? minimum.if_unrivalled() : Distance{minimum.value(), true};
}

Distance distance(Shape& a, Shape& b) {
  if (!a.is_regular() || !b.is_regular()) return kUnknown;
  if (b.dimension() == 0) return distance_to_points(a, b);
  if (a.dimension() == 0) return distance_to_points(b, a);

  bool has_contact = false;
  if (!for_each_near_pair(a, b, 0, [&](const Segment& s, const Segment& t) {
        if (contact_between(s, t) == kNoContact) return true;
        has_contact = true;
        return !plainly_meet(s, t);
      })) {
    return {0, !has_several_rings(a) && !has_several_rings(b)};
  }
  const Placement a_in_b(a, b);
  const Placement b_in_a(b, a);
  if (has_contact || !a_in_b.is_clear() || !b_in_a.is_clear()) return kUnknown;
  if (a_in_b.inside + b_in_a.inside > 0) return {0, true};

  const Shape& small = a.chunk_count() <= b.chunk_count() ? a : b;
  const Shape& large = a.chunk_count() <= b.chunk_count() ? b : a;
  const bool forwards = takes_segments_forwards(a, b);
  Minimum minimum(a.box(), b.box());
  const auto measure = [&](const Shape& edges, const Chunk& of_edges, const Shape& points,
                           const Chunk& of_points) {
    for (uint32_t i = 0; i < of_edges.segments; ++i) {
      const Segment segment = edges.segment(of_edges, i);
      for (uint32_t j = 0; j <= of_points.segments; ++j) {
        const Point point = points.vertex(of_points, j);
        minimum.add(squared_distance_as_postgis(segment, point));
        if (!forwards) minimum.add(squared_distance_as_postgis({segment.to, segment.from}, point));
      }
    }
  };
  const auto measure_from = [&](uint32_t own, const Box& box) {
    check_interrupts();
    Gauge::in_plane(box).descend(large.layout(), large.nodes(), minimum.reach(),
                                 [&](uint32_t other, const Box&) {
                                   measure(small, small.chunk(own), large, large.chunk(other));
                                   measure(large, large.chunk(other), small, small.chunk(own));
                                   minimum.update_reach();
                                 });
  };
  Gauge::in_plane(large.box())
      .descend(small.layout(), small.nodes(), minimum.reach(), measure_from);
  return minimum.is_about_zero() ? kUnknown : minimum.if_unrivalled();
}

}  // namespace geoshard::planar
