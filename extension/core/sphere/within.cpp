#include "extension/core/sphere/within.hpp"

#include "extension/core/interrupt.hpp"
#include "extension/core/sphere/arc.hpp"

namespace geoshard {
namespace {

using Chunk = SphereShape::Chunk;

/// A point is an edge whose ends are the same vertex.
struct Edge {
  Edge(const Vertices& vertices, size_t i)
      : is_point(vertices.count == 1),
        x1(vertices.x(i)),
        y1(vertices.y(i)),
        x2(vertices.x(is_point ? i : i + 1)),
        y2(vertices.y(is_point ? i : i + 1)) {}

  static size_t count_in(const Vertices& vertices) { return std::max(vertices.count, 2U) - 1; }

  [[nodiscard]] Box coordinates() const {
    const double end = x1 + wrapped(x2 - x1);
    return Box::around(std::min(x1, end), std::min(y1, y2), std::max(x1, end), std::max(y1, y2));
  }

  [[nodiscard]] Arc arc() const {
    const Vector3 from = unit_vector(x1, y1);
    return {from, is_point ? from : unit_vector(x2, y2)};
  }

  [[nodiscard]] bool has_vertex(double x, double y) const {
    return (x == x1 && y == y1) || (x == x2 && y == y2);
  }

  bool is_point;
  double x1;
  double y1;
  double x2;
  double y2;
};

/// SphereBounds in the form in which edges are cheapest to test against it.
class Window {
 public:
  explicit Window(const Box& unwrapped)
      : centre_(unwrapped.centre_x()),
        half_width_(unwrapped.width() / 2 + 1e-9),
        south_(unwrapped.ymin),
        north_(unwrapped.ymax) {}

  [[nodiscard]] bool may_meet(const Edge& edge) const {
    const double from = wrapped(edge.x1 - centre_);
    const double to = wrapped(edge.x2 - centre_);
    const double bulge = bulge_at_most(std::abs(wrapped(to - from)));
    if (std::min(edge.y1, edge.y2) - bulge > north_ ||
        std::max(edge.y1, edge.y2) + bulge < south_) {
      return false;
    }
    // A window that an edge through a pole could meet has all longitudes.
    return std::min(from, to) <= half_width_ && std::max(from, to) >= -half_width_;
  }

 private:
  double centre_;
  double half_width_;
  double south_;
  double north_;
};

/// The point of the spheroid that has this normal, and so the same longitude and latitude.
Vector3 position(const Spheroid& spheroid, const Vector3& normal) {
  const double a = spheroid.equatorial_radius;
  const double b = spheroid.polar_radius;
  const Vector3 scaled{a * normal.x, a * normal.y, b * normal.z};
  return Vector3{a * scaled.x, a * scaled.y, b * scaled.z} * (1 / norm(scaled));
}

double arc_over_chord(double chord, double radius) {
  return 2 * radius * std::asin(std::min(1.0, chord / (2 * radius)));
}

/// Whether a member of `other` starts inside one of the polygons.
Verdict starts_inside(const SphereShape& polygons, const SphereShape& other) {
  Verdict verdict = Verdict::kNo;
  if (!polygons.is_polygonal()) return verdict;
  for (const Chunk& chunk : other.chunks()) {
    if (!chunk.starts_member) continue;
    check_interrupts();
    const Verdict inside = polygons.encloses(chunk.vertices.x(0), chunk.vertices.y(0));
    if (inside == Verdict::kYes) return inside;
    if (inside == Verdict::kUndecided) verdict = inside;
  }
  return verdict;
}

}  // namespace

/// Compares the edges of two shapes.
///
/// PostGIS finds the pair of points that is nearest on the sphere, and measures that on the
/// spheroid; some of its paths try other pairs too. So the answer is yes if the pair that it must
/// find nearest is within the distance, and no if no pair is.
class SphereWithin::Search {
 public:
  explicit Search(const SphereWithin& within) : within_(within) {}

  Verdict run(const SphereShape& probe, const SphereShape& target) {
    for (const Chunk& chunk : probe.chunks()) {
      if (chunk.vertices.count > 2) {
        check_interrupts();
        const SphereBounds window = sphere_bounds(chunk.box, within_.outer_angle_);
        if (target.search(window, [](const Chunk&) { return false; })) continue;
      }
      for (size_t i = 0; i < Edge::count_in(chunk.vertices); ++i) {
        if (settles(Edge(chunk.vertices, i), target)) return Verdict::kYes;
      }
    }
    if (nearest_within_ < nearest_other_) return Verdict::kYes;
    return may_be_within_ ? Verdict::kUndecided : Verdict::kNo;
  }

 private:
  /// These return true once the answer is certainly yes.
  bool settles(const Edge& edge, const SphereShape& target) {
    const SphereBounds bounds = sphere_bounds(edge.coordinates(), within_.outer_angle_);
    const auto lacks_near_vertex = [&](const Chunk& chunk) {
      is_any_chunk_near_ = true;
      return !has_vertex_near(chunk.vertices, edge.x1, edge.y1);
    };
    is_any_chunk_near_ = false;
    if (!target.search(bounds, lacks_near_vertex)) return true;
    if (!is_any_chunk_near_) return false;

    const Window window(bounds.unwrapped());
    std::optional<Arc> arc;
    return !target.search(bounds, [&](const Chunk& chunk) {
      for (size_t i = 0; i < Edge::count_in(chunk.vertices); ++i) {
        const Edge other(chunk.vertices, i);
        if (!window.may_meet(other)) continue;
        if (!arc) arc = edge.arc();
        if (settles(edge, *arc, other)) return false;
      }
      return true;
    });
  }

  bool settles(const Edge& a, const Arc& a_arc, const Edge& b) {
    if (a.has_vertex(b.x1, b.y1) || a.has_vertex(b.x2, b.y2)) return true;
    const Arc b_arc = b.arc();
    if (a_arc.is_nearly_antipodal() || b_arc.is_nearly_antipodal()) return leave_in_doubt();

    if (a.is_point && b.is_point) {
      return settles(a_arc.from, b_arc.from, AngleRange::between_points);
    }
    if (a.is_point) return settles(a_arc.from, b_arc.nearest_to(a_arc.from), AngleRange::to_edge);
    if (b.is_point) return settles(b_arc.from, a_arc.nearest_to(b_arc.from), AngleRange::to_edge);

    const double margin = crossing_margin(a_arc, b_arc);
    if (margin > 1e-9) return true;
    may_be_within_ |= margin > 0;
    const auto between_edges = [](double angle) {
      const AngleRange range = AngleRange::to_edge(angle);
      return AngleRange{angle < kAngularTolerance ? 0 : range.low, range.high};
    };
    return settles(a_arc.from, b_arc.nearest_to(a_arc.from), between_edges) ||
           settles(a_arc.to, b_arc.nearest_to(a_arc.to), between_edges) ||
           settles(b_arc.from, a_arc.nearest_to(b_arc.from), between_edges) ||
           settles(b_arc.to, a_arc.nearest_to(b_arc.to), between_edges);
  }

  bool settles(const Vector3& a, const Vector3& b, AngleRange (*range_of)(double)) {
    const double angle = angle_between(a, b);
    if (angle > within_.outer_angle_) return false;
    if (!within_.is_round_) return leave_in_doubt();
    const AngleRange range = range_of(angle);
    if (range.high < within_.inner_angle_) return true;

    const Spheroid& surface = within_.surface_;
    const double least = surface.least_radius();
    const double greatest = surface.greatest_radius();
    // A geodesic bends no more than the smaller circle over its chord, and no less than the larger.
    const double chord = norm(position(surface, a) - position(surface, b));
    const double shortest = std::max(angle * least, arc_over_chord(chord, greatest));
    const double longest =
        angle < 2 ? std::min(angle * greatest, arc_over_chord(chord, least)) : angle * greatest;
    // PostGIS's nearest point, if it is a little off, is also in a slightly different direction.
    const double error = 2 * AngleRange::kAlongEdge * (greatest - least) + 1e-9 * longest;

    if (longest + (range.high - angle) * greatest + error <= within_.metres_) {
      nearest_within_ = std::min(nearest_within_, range.high);
      may_be_within_ = true;
    } else {
      nearest_other_ = std::min(nearest_other_, range.low);
      may_be_within_ |= shortest - (angle - range.low) * greatest - error <= within_.metres_;
    }
    return false;
  }

  bool leave_in_doubt() {
    may_be_within_ = true;
    nearest_other_ = -1;
    return false;
  }

  /// Without trigonometry: the path that is straight in longitude and latitude is no shorter than
  /// the great arc, and on it a degree of longitude is never longer than `scale`.
  [[nodiscard]] bool has_vertex_near(const Vertices& vertices, double x, double y) const {
    const double reach = within_.inner_angle_ - 2 * AngleRange::kAlongEdge;
    if (!(reach > 0)) return false;
    const double scale = std::min(1.0, cosine_at_least(y) + 0.001 + reach);
    const double degrees = reach / kRadiansPerDegree;
    for (size_t i = 0; i < vertices.count; ++i) {
      const double east = wrapped(vertices.x(i) - x) * scale;
      const double north = vertices.y(i) - y;
      if (east * east + north * north < degrees * degrees) return true;
    }
    return false;
  }

  const SphereWithin& within_;
  double nearest_within_ = HUGE_VAL;  // the least angle of a pair that is certainly within
  double nearest_other_ = HUGE_VAL;   // and of any other pair
  bool may_be_within_ = false;
  bool is_any_chunk_near_ = false;
};

SphereWithin::SphereWithin(const Spheroid& spheroid, double metres, bool use_spheroid)
    : surface_(use_spheroid ? spheroid : spheroid.as_sphere()),
      metres_(metres),
      outer_angle_(surface_.angle_covering(metres)),
      // It takes 95% of the distance on the sphere to be within the distance on the spheroid.
      is_round_(surface_.greatest_radius() < 1.05 * surface_.least_radius()) {
  inner_angle_ = is_round_ ? metres / surface_.greatest_radius() * (1 - 1e-9) : 0;
}

Verdict SphereWithin::operator()(const SphereShape& a, const SphereShape& b) const {
  if (a.is_empty() || b.is_empty()) return Verdict::kNo;
  if (!a.is_supported() || !b.is_supported()) return Verdict::kUndecided;
  if (!(metres_ >= 0)) return Verdict::kNo;

  const Verdict b_in_a = starts_inside(a, b);
  if (b_in_a == Verdict::kYes) return b_in_a;
  const Verdict a_in_b = starts_inside(b, a);
  if (a_in_b == Verdict::kYes) return a_in_b;

  const auto size = [](const SphereShape& shape) {
    return shape.chunks().size() + shape.chunks().front().vertices.count;
  };
  const Verdict near = size(a) <= size(b) ? Search(*this).run(a, b) : Search(*this).run(b, a);
  const bool is_inside_in_doubt = b_in_a != Verdict::kNo || a_in_b != Verdict::kNo;
  return near == Verdict::kNo && is_inside_in_doubt ? Verdict::kUndecided : near;
}

}  // namespace geoshard
