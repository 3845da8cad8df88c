#include "extension/core/nearest/sphere_distance.hpp"

#include "extension/core/interrupt.hpp"
#include "extension/core/nearest/gauge.hpp"
#include "extension/core/sphere/arc.hpp"

namespace geoshard {
namespace {

using Chunk = SphereShape::Chunk;

/// Calls visit(chunk) for the chunks within `reach` of a box, roughly nearest first.
template <class Visitor>
void descend(const SphereShape& shape, const Box& from, const double& reach, Visitor visit) {
  const Gauge gauge = Gauge::on_sphere(from);
  const std::span<const Chunk> chunks = shape.chunks();
  if (const BoxTree* tree = shape.tree()) {
    gauge.descend(*tree, &tree->node(0, 0), reach,
                  [&](uint32_t position, const Box&) { visit(chunks[tree->ordinal(position)]); });
    return;
  }
  const TreeLayout layout(chunks.size());
  std::array<BoxBlock, SphereShape::kMinChunksForTree / BoxBlock::kSize + 1> nodes;
  for (uint32_t i = 0; i < chunks.size(); ++i) {
    nodes[i / BoxBlock::kSize].set(i % BoxBlock::kSize, chunks[i].box);
  }
  layout.fill_upper_levels(nodes.data());
  gauge.descend(layout, nodes.data(), reach,
                [&](uint32_t position, const Box&) { visit(chunks[position]); });
}

/// Calls visit(vertices, i, angle) for the edges from vertex i that may be nearest to a vertex,
/// and for some others. A point counts as an edge. Lowers `reach` to just above the least angle.
template <class Visitor>
void measure_edges(const SphereShape& shape, double x, double y, double& reach, Visitor visit) {
  const Vector3 point = unit_vector(x, y);
  descend(shape, Box::around(wrapped(x), y, wrapped(x), y), reach, [&](const Chunk& chunk) {
    const Vertices& vertices = chunk.vertices;
    Vector3 to = unit_vector(vertices.x(0), vertices.y(0));
    for (uint32_t i = 0; i + 1 < std::max(vertices.count, 2U); ++i) {
      const Vector3 from = to;
      if (vertices.count > 1) to = unit_vector(vertices.x(i + 1), vertices.y(i + 1));
      const Arc arc(from, to);
      const Vector3 nearest = arc.nearest_to(point);
      if (arc.is_nearly_antipodal()) {
        visit(vertices, i, 0.0);
      } else if (norm(nearest - point) <= reach) {
        const double angle = angle_between(nearest, point);
        reach = std::min(reach, angle + kAngularTolerance);
        visit(vertices, i, angle);
      }
    }
  });
}

bool is_point(const SphereShape& shape) {
  return shape.chunks().size() == 1 && shape.chunks()[0].vertices.count == 1;
}

bool may_start_inside(const SphereShape& polygons, const SphereShape& other) {
  if (!polygons.is_polygonal()) return false;
  // For <-> the members of a multipolygon share its box, and so any doubt about their inside.
  if (may_enclose_far_side(polygons.bounds())) return true;
  for (const Chunk& chunk : other.chunks()) {
    if (chunk.starts_member &&
        polygons.encloses(chunk.vertices.x(0), chunk.vertices.y(0)) != Verdict::kNo) {
      return true;
    }
  }
  return false;
}

/// Arcs that do not cross are nearest at an end of one of them.
double angle_between_chunks(const Vertices& a, const Vertices& b) {
  const auto arcs_of = [](const Vertices& vertices) {
    std::vector<Arc> arcs;
    arcs.reserve(vertices.count);
    Vector3 from = unit_vector(vertices.x(0), vertices.y(0));
    for (uint32_t i = vertices.count > 1 ? 1 : 0; i < vertices.count; ++i) {
      from = arcs.emplace_back(from, unit_vector(vertices.x(i), vertices.y(i))).to;
    }
    return arcs;
  };
  const auto squared_chord = [](const Arc& arc, const Vector3& point) {
    const Vector3 chord = arc.nearest_to(point) - point;
    return dot(chord, chord);
  };
  double least = 4;
  const std::vector<Arc> others = arcs_of(b);
  for (const Arc& s : arcs_of(a)) {
    for (const Arc& t : others) {
      if (s.is_nearly_antipodal() || t.is_nearly_antipodal() || crossing_margin(s, t) > 0) return 0;
      least = std::min({least, squared_chord(s, t.from), squared_chord(s, t.to),
                        squared_chord(t, s.from), squared_chord(t, s.to)});
    }
  }
  return 2 * std::asin(std::min(1.0, std::sqrt(least) / 2));
}

}  // namespace

double least_angle(const SphereShape& a, const SphereShape& b) {
  if (!a.is_supported() || !b.is_supported() || may_start_inside(a, b) || may_start_inside(b, a)) {
    return 0;
  }
  const bool a_is_small = is_point(a) || (!is_point(b) && a.chunks().size() <= b.chunks().size());
  const SphereShape& small = a_is_small ? a : b;
  const SphereShape& large = a_is_small ? b : a;

  double least = HUGE_VAL;
  if (is_point(small)) {
    const Vertices& point = small.chunks()[0].vertices;
    if (is_point(large)) {
      const Vertices& other = large.chunks()[0].vertices;
      least =
          angle_between(unit_vector(point.x(0), point.y(0)), unit_vector(other.x(0), other.y(0)));
    } else {
      double reach = HUGE_VAL;
      measure_edges(
          large, point.x(0), point.y(0), reach,
          [&](const Vertices&, uint32_t, double angle) { least = std::min(least, angle); });
    }
  } else {
    descend(small, large.bounds(), least, [&](const Chunk& own) {
      check_interrupts();
      if (least == 0) return;
      descend(large, own.box, least, [&](const Chunk& other) {
        if (least > 0) least = std::min(least, angle_between_chunks(own.vertices, other.vertices));
      });
    });
  }
  return std::max(0.0, least - kAngularTolerance);
}

bool append_nearest_edges(std::string& out, const SphereShape& shape, const SphereShape& point,
                          int32_t srid) {
  if (!is_point(point) || shape.chunks().empty() || may_start_inside(shape, point) ||
      (shape.chunks().size() == 1 && shape.chunks()[0].vertices.count <= 3)) {
    return false;
  }
  struct Candidate {
    const char* from;
    const char* to;
    double angle;
  };
  std::vector<Candidate> candidates;
  double reach = HUGE_VAL;
  const Vertices& place = point.chunks()[0].vertices;
  measure_edges(
      shape, place.x(0), place.y(0), reach,
      [&](const Vertices& vertices, uint32_t i, double angle) {
        const char* from = vertices.data + size_t{i} * vertices.stride;
        candidates.push_back({from, vertices.count > 1 ? from + vertices.stride : nullptr, angle});
      });
  // On its boundary a point may count as inside a polygon.
  if (shape.is_polygonal() && reach < 2 * kAngularTolerance) return false;
  std::erase_if(candidates, [&](const Candidate& edge) { return edge.angle > reach; });

  constexpr size_t kXy = 2 * sizeof(double);
  constexpr char kGeodeticVersion2 = 0x48;
  const bool are_points = candidates.front().to == nullptr;
  out.append({static_cast<char>(srid >> 16), static_cast<char>(srid >> 8), static_cast<char>(srid),
              kGeodeticVersion2});
  append_value(out, are_points ? GeometryType::kMultiPoint : GeometryType::kMultiLineString);
  append_value(out, static_cast<uint32_t>(candidates.size()));
  for (const Candidate& edge : candidates) {
    append_value(out, are_points ? GeometryType::kPoint : GeometryType::kLineString);
    append_value(out, uint32_t{are_points ? 1U : 2U});
    out.append(edge.from, kXy);
    if (!are_points) out.append(edge.to, kXy);
  }
  return true;
}

}  // namespace geoshard
