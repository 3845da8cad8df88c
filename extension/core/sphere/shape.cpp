#include "extension/core/sphere/shape.hpp"

#include <utility>

#include "extension/core/sphere/arc.hpp"

namespace geoshard {
namespace {

/// The box of some vertices. Where they lie on both sides of the antimeridian, its longitudes are
/// unwrapped. It is empty if a coordinate is one that we leave to PostGIS.
Box vertex_box(const Vertices& vertices) {
  double west = HUGE_VAL;
  double south = HUGE_VAL;
  double east = -HUGE_VAL;
  double north = -HUGE_VAL;
  double sum = 0;
  for (size_t i = 0; i < vertices.count; ++i) {
    west = std::min(west, vertices.x(i));
    east = std::max(east, vertices.x(i));
    south = std::min(south, vertices.y(i));
    north = std::max(north, vertices.y(i));
    sum += vertices.x(i) + vertices.y(i);
  }
  if (std::isnan(sum) || west < -360 || east > 360 || south < -90 || north > 90) return {};

  if (east - west > 180) {
    west = east = vertices.x(0);
    for (size_t i = 1; i < vertices.count; ++i) {
      const double longitude = vertices.x(0) + wrapped(vertices.x(i) - vertices.x(0));
      west = std::min(west, longitude);
      east = std::max(east, longitude);
    }
  }
  return Box::around(west, south, east, north);
}

bool is_closed(const Vertices& ring) {
  const size_t last = ring.count - 1;
  return ring.count >= 4 && ring.x(0) == ring.x(last) && ring.y(0) == ring.y(last);
}

/// Counts the edges that cross the meridian from a point to one of the poles.
class MeridianRay {
 public:
  MeridianRay(double longitude, double latitude, bool northward)
      : longitude_(wrapped(longitude)), latitude_(latitude), northward_(northward) {}

  [[nodiscard]] Box box() const {
    return Box::around(longitude_, northward_ ? latitude_ : -90, longitude_,
                       northward_ ? 90 : latitude_);
  }

  [[nodiscard]] bool has_odd_crossings() const { return odd_; }

  /// Returns false if the point is too near an edge to tell.
  bool cross(const SphereShape::Chunk& chunk) {
    const Vertices& vertices = chunk.vertices;
    const bool wholly_ahead = northward_ ? chunk.box.ymin > latitude_ + kNearDegrees
                                         : chunk.box.ymax < latitude_ - kNearDegrees;
    double to = wrapped(vertices.x(0) - longitude_);
    for (size_t i = 1; i < vertices.count; ++i) {
      const double from = std::exchange(to, wrapped(vertices.x(i) - longitude_));
      const double span = std::abs(to - from);
      if (std::abs(span - 180) < 0.1) return false;  // the edge runs through a pole
      if (span > 180 || std::min(from, to) > kNearDegrees || std::max(from, to) < -kNearDegrees) {
        continue;
      }
      const bool straddles = (from > 0) != (to > 0);
      if (wholly_ahead) {
        odd_ ^= straddles;
        continue;
      }
      const double bulge = bulge_at_most(span) + kNearDegrees;
      const auto [south, north] = std::minmax({vertices.y(i - 1), vertices.y(i)});
      if (latitude_ < south - bulge || latitude_ > north + bulge) {
        odd_ ^= straddles && (latitude_ < south) == northward_;
        continue;
      }
      const Arc arc(unit_vector(from, vertices.y(i - 1)), unit_vector(to, vertices.y(i)));
      const double side = arc.side(unit_vector(0, latitude_));
      if (std::abs(side) < 1e-9) return false;
      // A point to the left of an eastward edge is north of it.
      const bool point_is_north = (side > 0) == (to > from);
      odd_ ^= straddles && point_is_north != northward_;
    }
    return true;
  }

 private:
  static constexpr double kNearDegrees = 1e-9;

  double longitude_;
  double latitude_;
  bool northward_;
  bool odd_ = false;
};

}  // namespace

SphereShape::SphereShape(const StoredGeometry& geometry) {
  is_supported_ = geometry.type() <= GeometryType::kMultiPolygon;
  geometry.for_each_part([&](GeometryType type, uint32_t ring, const Vertices& part) {
    is_empty_ &= part.count == 0;
    is_supported_ = is_supported_ && add_part(type, ring, part);
  });
  if (!is_supported_) {
    first_ = {};
    chunks_ = std::vector<Chunk>();
  } else if (chunks_.size() >= kMinChunksForTree) {
    std::vector<Box> boxes;
    boxes.reserve(chunks_.size());
    for (const Chunk& chunk : chunks_) boxes.push_back(chunk.box);
    tree_.emplace(boxes);
  }
}

bool SphereShape::add_part(GeometryType type, uint32_t ring, const Vertices& part) {
  if (part.count == 0 || (type == GeometryType::kLineString && part.count < 2)) return false;
  if (type == GeometryType::kPolygon) {
    const Box box = vertex_box(part);
    if (!is_closed(part) || box.is_empty()) return false;
    is_polygonal_ = true;
    const bool is_narrow = box.width() < 179 && !may_enclose_far_side(box);
    excludes_north_pole_ &= is_narrow ? box.ymax < 89.9 : box.ymax < -0.1;
    excludes_south_pole_ &= is_narrow ? box.ymin > -89.9 : box.ymin > 0.1;
  }

  const uint32_t edges = part.count - 1;
  if (chunks_.empty() && edges > kEdgesPerChunk) chunks_.reserve(edges / kEdgesPerChunk + 1);
  for (uint32_t start = 0; start == 0 || start < edges; start += kEdgesPerChunk) {
    Chunk chunk{.vertices = {part.data + size_t{start} * part.stride,
                             std::min(kEdgesPerChunk, edges - start) + 1, part.stride},
                .starts_member = start == 0 && ring == 0};
    for (const Box& box : sphere_bounds(vertex_box(chunk.vertices), 0)) chunk.box.add(box);
    if (chunk.box.is_empty()) return false;
    add_chunk(chunk);
  }
  return true;
}

void SphereShape::add_chunk(const Chunk& chunk) {
  bounds_.add(chunk.box);
  if (first_.vertices.count == 0) {
    first_ = chunk;
    return;
  }
  if (chunks_.empty()) chunks_.push_back(first_);
  chunks_.push_back(chunk);
}

Verdict SphereShape::encloses(double longitude, double latitude) const {
  if (!is_supported_) return Verdict::kUndecided;
  if (!is_polygonal_) return Verdict::kNo;
  if (!excludes_north_pole_ && !excludes_south_pole_) return Verdict::kUndecided;
  if (excludes_north_pole_ ? latitude > bounds_.ymax : latitude < bounds_.ymin) return Verdict::kNo;

  MeridianRay ray(longitude, latitude, excludes_north_pole_);
  if (!search(SphereBounds(ray.box()), [&](const Chunk& chunk) { return ray.cross(chunk); })) {
    return Verdict::kUndecided;
  }
  return ray.has_odd_crossings() ? Verdict::kYes : Verdict::kNo;
}

}  // namespace geoshard
