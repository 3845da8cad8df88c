#include <gtest/gtest.h>

#include <cmath>
#include <numbers>
#include <random>
#include <string>

#include "extension/core/planar/predicates.hpp"

namespace geoshard::planar {
namespace {

using enum Predicate;
using Path = std::vector<Point>;

/// A line or a polygon, stored as PostGIS would, and its shape.
class Figure {
 public:
  Figure(GeometryType type, const std::vector<Path>& paths) {
    append_value(bytes_, uint32_t{0x40000000});
    append_value(bytes_, type);
    if (type == GeometryType::kPolygon) append_value(bytes_, static_cast<uint32_t>(paths.size()));
    for (const Path& path : paths) append_value(bytes_, static_cast<uint32_t>(path.size()));
    if (type == GeometryType::kPolygon && paths.size() % 2 == 1) append_value(bytes_, 0);
    for (const Path& path : paths) {
      for (const Point& point : path) append_value(bytes_, point);
    }
    shape_ = arena_.make<Shape>(StoredGeometry(bytes_), arena_);
  }

  Shape& operator*() const { return *shape_; }

 private:
  std::string bytes_;
  Arena arena_;
  Shape* shape_;
};

Figure line(const Path& path) { return {GeometryType::kLineString, {path}}; }
Figure polygon(const std::vector<Path>& rings) { return {GeometryType::kPolygon, rings}; }

Path square(double x, double y, double side) {
  return {{x, y}, {x + side, y}, {x + side, y + side}, {x, y + side}, {x, y}};
}

/// On a lattice, so that all arithmetic on it is exact.
Path wavy_ring(std::mt19937& random, int vertices, double radius) {
  Path ring;
  for (int i = 0; i < vertices; ++i) {
    const double angle = 2 * std::numbers::pi * i / vertices;
    const double length =
        radius * (1 + 0.3 * std::sin(7 * angle)) + static_cast<double>(random() % 9);
    ring.push_back({std::round(length * std::cos(angle)), std::round(length * std::sin(angle))});
  }
  ring.push_back(ring.front());
  return ring;
}

Location locate_naively(const std::vector<Path>& rings, const Point& point) {
  bool inside = false;
  for (const Path& ring : rings) {
    for (size_t i = 1; i < ring.size(); ++i) {
      const Segment edge{ring[i - 1], ring[i]};
      const double side = Determinant(edge, point).value;
      if (side == 0 && edge.box_meets({point, point})) return Location::kOnEdge;
      const bool rises = edge.to.y > point.y;
      if (rises != (edge.from.y > point.y) && rises == (side > 0)) inside = !inside;
    }
  }
  return inside ? Location::kInside : Location::kOutside;
}

TEST(Planar, VectorFiltersAgreeWithThePortableOnes) {
  std::mt19937 random(1);
  const auto coordinate = [&] { return static_cast<double>(random() % 7); };
  for (int round = 0; round < 20000; ++round) {
    std::array<uint8_t, kHeightsAtOnce + 1> heights{};
    for (uint8_t& height : heights) height = static_cast<uint8_t>(random());
    const auto height = static_cast<uint8_t>(random());
    ASSERT_EQ(edges_spanning(heights.data(), height),
              portable::edges_spanning(heights.data(), height));

    std::array<double, 36> values{};
    for (double& value : values) value = coordinate();
    const auto* vertices = reinterpret_cast<const char*>(values.data());
    const size_t stride = 16 + 8 * (random() % 3);
    const uint32_t count = 1 + random() % 8;
    const Point low{coordinate(), coordinate()};
    const Point high{low.x + coordinate(), low.y + coordinate()};
    ASSERT_EQ(edges_meeting(vertices, stride, count, low, high),
              portable::edges_meeting(vertices, stride, count, low, high));
  }
}

TEST(Planar, APointsBoxIsRoundedLikeAnyOther) {
  for (const double x : {0.0, -0.0, 1.0, 0.1, -0.1, 5e-324, -1e-46, 1e-40, 1 - 1e-16, -9e29}) {
    EXPECT_EQ((Point{x, -x}.box()), Box::around(x, -x, x, -x)) << x;
  }
}

TEST(Planar, EveryIndexLocatesPointsAsAScanOfTheEdgesDoes) {
  std::mt19937 random(2);
  // These sizes end up with heights, with the tree alone and with a grid.
  for (const int vertices : {5, 16, 64, 65, 256, 257, 3000}) {
    for (const bool has_hole : {false, true}) {
      const double radius = 100.0 + vertices;
      std::vector<Path> rings{wavy_ring(random, vertices, radius)};
      if (has_hole) rings.push_back(square(-15, -15, 30));
      const Figure area = polygon(rings);
      const auto coordinate = [&] {
        return std::round(std::uniform_real_distribution(-1.4, 1.4)(random) * radius);
      };
      for (int round = 0; round < 3000; ++round) {
        Point point{coordinate(), coordinate()};
        const Point& vertex = rings[0][random() % vertices];
        if (round % 2 == 0) point = {vertex.x + round % 3, vertex.y + round % 5};
        ASSERT_EQ((*area).locate(point), locate_naively(rings, point)) << vertices;
      }
    }
  }
}

TEST(Planar, ClearCasesAreDecided) {
  const Figure frame = polygon({square(0, 0, 10), square(4, 4, 2)});
  const auto verdict = [&](Predicate predicate, const Figure& other) {
    return relate(predicate, *frame, *other);
  };
  EXPECT_EQ(verdict(kContains, polygon({square(1, 1, 1)})), Verdict::kYes);
  EXPECT_EQ(verdict(kIntersects, polygon({square(4.5, 4.5, 1)})), Verdict::kNo);
  EXPECT_EQ(verdict(kCovers, polygon({square(3, 3, 4)})), Verdict::kNo);
  EXPECT_EQ(verdict(kOverlaps, polygon({square(3, 3, 4)})), Verdict::kYes);
  EXPECT_EQ(verdict(kOverlaps, polygon({square(9, 9, 4)})), Verdict::kYes);
  EXPECT_EQ(verdict(kWithin, polygon({square(-1, -1, 12)})), Verdict::kYes);
  EXPECT_EQ(verdict(kCrosses, line({{1, 1}, {5, 5.5}})), Verdict::kYes);
  EXPECT_EQ(verdict(kIntersects, polygon({square(10, 0, 1)})), Verdict::kYes);
  EXPECT_EQ(verdict(kEquals, frame), Verdict::kYes);
  EXPECT_EQ(within_distance(*frame, Point{5, 5}, 0.9), Verdict::kNo);
  EXPECT_EQ(within_distance(*frame, *line({{12, 0}, {12, 9}}), 2.1), Verdict::kYes);
}

TEST(Planar, NearTiesAndOddShapesAreLeftToPostgis) {
  const Figure diagonal = line({{0.1, 0.1}, {0.7, 0.9}});
  const Point middle{0.4, 0.5};
  EXPECT_EQ(relate(kIntersects, *diagonal, middle, middle.box()), Verdict::kUndecided);
  EXPECT_EQ(within_distance(*line({{0, 0}, {2, 0}}), Point{1, 1}, 1), Verdict::kUndecided);
  EXPECT_EQ(relate(kIntersects, *diagonal, *line({{0.4, 0.5}, {0.4, 0.5}})), Verdict::kUndecided);
  EXPECT_EQ(relate(kIntersects, *diagonal, *line({{0, 0}, {NAN, 1}, {1, 1}})), Verdict::kUndecided);
  EXPECT_EQ(relate(kIntersects, *diagonal, *polygon({{{0, 0}, {1, 0}, {1, 1}, {0, 1}}})),
            Verdict::kUndecided);
}

}  // namespace
}  // namespace geoshard::planar
