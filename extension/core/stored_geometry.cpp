#include "extension/core/stored_geometry.hpp"

#include <limits>

namespace geoshard {

size_t StoredGeometry::vertex_count() const {
  size_t total = 0;
  for_each_part([&](GeometryType, uint32_t, const Vertices& part) { total += part.count; });
  return total;
}

void StoredGeometry::validate() const {
  ByteReader reader(body_, kFormat);
  auto ignore = [](GeometryType, uint32_t, const Vertices&) {};
  walk(reader, 0, ignore);
  reader.expect_end();
}

Box StoredGeometry::computed_box() const {
  constexpr double kInfinity = std::numeric_limits<double>::infinity();
  double xmin = kInfinity;
  double ymin = kInfinity;
  double xmax = -kInfinity;
  double ymax = -kInfinity;
  bool has_arcs = false;
  for_each_part([&](GeometryType member, uint32_t, const Vertices& part) {
    has_arcs |= member == GeometryType::kCircularString && part.count > 0;
    for (size_t i = 0; i < part.count; ++i) {
      // In this order of arguments a NaN is skipped.
      xmin = std::min(xmin, part.x(i));
      ymin = std::min(ymin, part.y(i));
      xmax = std::max(xmax, part.x(i));
      ymax = std::max(ymax, part.y(i));
    }
  });
  return has_arcs ? Box::everything() : Box::around(xmin, ymin, xmax, ymax);
}

}  // namespace geoshard
