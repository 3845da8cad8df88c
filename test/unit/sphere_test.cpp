#include <gtest/gtest.h>

#include <random>

#include "extension/core/sphere/arc.hpp"
#include "extension/core/sphere/within.hpp"

namespace geoshard {
namespace {

struct LonLat {
  double x;
  double y;
};
using Path = std::vector<LonLat>;

/// A point, a line, or a polygon with these rings, as PostGIS stores a geography.
std::string geography(GeometryType type, const std::vector<Path>& paths) {
  std::string bytes("\0\x10\xe6\x48", 4);
  append_value(bytes, type);
  if (type == GeometryType::kPolygon) append_value(bytes, static_cast<uint32_t>(paths.size()));
  for (const Path& path : paths) append_value(bytes, static_cast<uint32_t>(path.size()));
  if (type == GeometryType::kPolygon && paths.size() % 2 == 1) append_value(bytes, uint32_t{0});
  for (const Path& path : paths) {
    for (const LonLat& vertex : path) append_value(bytes, vertex);
  }
  return bytes;
}

std::string point(double x, double y) { return geography(GeometryType::kPoint, {{{x, y}}}); }
std::string line(const Path& path) { return geography(GeometryType::kLineString, {path}); }
std::string polygon(const std::vector<Path>& rings) {
  return geography(GeometryType::kPolygon, rings);
}
Path rectangle(double west, double south, double east, double north) {
  return {{west, south}, {east, south}, {east, north}, {west, north}, {west, south}};
}

Verdict within(const std::string& a, const std::string& b, double metres, bool spheroid = true) {
  return SphereWithin(kWgs84, metres, spheroid)(SphereShape(StoredGeometry(a)),
                                                SphereShape(StoredGeometry(b)));
}

/// Short and long lines, often near the antimeridian, the equator or a pole.
class Lines {
 public:
  explicit Lines(int seed) : random_(seed) {}

  double uniform(double low, double high) {
    return std::uniform_real_distribution(low, high)(random_);
  }

  LonLat place() {
    const double longitude = random_() % 2 == 0 ? uniform(-180, 180) : wrapped(uniform(179, 181));
    const double latitude = random_() % 3 == 0 ? uniform(88, 90) : uniform(0, 90);
    return {longitude, random_() % 2 == 0 ? latitude : -latitude};
  }

  Path from(LonLat start, size_t edges) {
    const double step = std::pow(10, uniform(-3, 1.8));
    Path path{start};
    while (path.size() <= edges) {
      path.push_back({wrapped(path.back().x + uniform(-step, step)),
                      std::clamp(path.back().y + uniform(-step, step), -90.0, 90.0)});
    }
    return path;
  }

 private:
  std::mt19937_64 random_;
};

Arc edge(const Path& path, size_t i) {
  return {unit_vector(path[i].x, path[i].y), unit_vector(path[i + 1].x, path[i + 1].y)};
}

double angle_to(const Path& path, const Vector3& place) {
  double least = HUGE_VAL;
  for (size_t i = 0; i + 1 < path.size(); ++i) {
    least = std::min(least, angle_between(place, edge(path, i).nearest_to(place)));
  }
  return least;
}

TEST(SphereBounds, MeetWheneverShapesAreWithinTheAngle) {
  Lines lines(1);
  for (int i = 0; i < 30000; ++i) {
    const Path path = lines.from(lines.place(), 2);
    const LonLat other = lines.from(path[1], 1)[1];
    const double angle = angle_to(path, unit_vector(other.x, other.y));
    const Box a = coordinate_box(StoredGeometry(line(path)));
    const Box b = coordinate_box(StoredGeometry(point(other.x, other.y)));
    ASSERT_TRUE(sphere_bounds(a, angle).meets(sphere_bounds(b, 0))) << i;
    ASSERT_TRUE(sphere_bounds(b, angle).meets(sphere_bounds(a, 0))) << i;
    ASSERT_TRUE(sphere_bounds(a.widened(3), angle).meets(sphere_bounds(b.widened(0.1), 0))) << i;
    for (const Box& box : sphere_bounds(a, angle)) {
      ASSERT_TRUE(Box::around(-180, -90, 180, 90).contains(box)) << i;
    }
  }
}

TEST(SphereBounds, StayNarrowAcrossTheAntimeridian) {
  const Box box = coordinate_box(StoredGeometry(line({{179, 10}, {-179, 10}})));
  EXPECT_EQ(box, Box::around(179, 10, 181, 10));
  EXPECT_EQ(sphere_bounds(box, 0).size(), 2);
  EXPECT_FALSE(sphere_bounds(box, 0.001).meets(Box::around(-178, -90, 178, 90)));
}

TEST(SphereBounds, FollowTheCastOutOfRange) {
  const auto at = [](double x, double y) { return sphere_bounds(Box::around(x, y, x, y), 0); };
  EXPECT_TRUE(at(180, 5).meets(at(-180, 5)));
  EXPECT_TRUE(at(10, 90).meets(at(-120, 90)));
  EXPECT_TRUE(at(350, 5).meets(at(-10, 5)));
  EXPECT_TRUE(at(-730, 5).meets(at(-10, 5)));
  EXPECT_TRUE(at(10, 100).meets(at(10, 80)));
  EXPECT_TRUE(at(1e30, 200).meets(at(3, -20)));
  EXPECT_FALSE(at(350, 5).meets(at(10, 5)));
}

TEST(SphereBounds, TakeOddInput) {
  const Box box = Box::around(1, 2, 3, 4);
  EXPECT_EQ(sphere_bounds(Box{}, 1).size(), 0);
  EXPECT_EQ(*sphere_bounds(box, NAN).begin(), *sphere_bounds(box, 0).begin());
  EXPECT_EQ(*sphere_bounds(box, -1).begin(), *sphere_bounds(box, 0).begin());
  EXPECT_EQ(*sphere_bounds(box, HUGE_VAL).begin(), Box::around(-180, -90, 180, 90));
  EXPECT_EQ(*sphere_bounds(Box::everything(), 0).begin(), Box::around(-180, -90, 180, 90));
}

TEST(SphereWithin, DecidesCloseToKnownDistances) {
  // A degree of the meridian at the equator, and a degree of the equator.
  EXPECT_EQ(within(point(0, 0), point(0, 1), 110574.5), Verdict::kYes);
  EXPECT_EQ(within(point(0, 0), point(0, 1), 110574.3), Verdict::kNo);
  EXPECT_EQ(within(point(0, 0), point(0, 1), 110574.38855780), Verdict::kUndecided);
  EXPECT_EQ(within(point(179.5, 0), line({{-179.5, -9}, {-179.5, 9}}), 111319.6), Verdict::kYes);
  EXPECT_EQ(within(point(179.5, 0), line({{-179.5, -9}, {-179.5, 9}}), 111319.4), Verdict::kNo);
  EXPECT_EQ(within(point(0, 0), point(0, 1), 111195.09, false), Verdict::kYes);
  EXPECT_EQ(within(point(0, 0), point(0, 1), 111195.07, false), Verdict::kNo);
}

TEST(SphereWithin, AgreesWithEveryEdgeMeasured) {
  Lines lines(2);
  for (int i = 0; i < 3000; ++i) {
    const Path path = lines.from(lines.place(), i % 50 == 0 ? 900 : 30);
    const LonLat other = lines.from(path[7], 1)[1];
    const double metres = angle_to(path, unit_vector(other.x, other.y)) * kWgs84.mean_radius();
    if (metres < 2) continue;
    ASSERT_EQ(within(line(path), point(other.x, other.y), metres + 1, false), Verdict::kYes) << i;
    ASSERT_EQ(within(point(other.x, other.y), line(path), metres - 1, false), Verdict::kNo) << i;
  }
}

TEST(SphereWithin, FindsCrossingsAlongGreatCircles) {
  const std::string bulging = line({{-60, 60}, {60, 60}});
  EXPECT_EQ(within(bulging, line({{0, 73}, {0, 75}}), 0), Verdict::kYes);
  EXPECT_EQ(within(bulging, line({{0, 59}, {0, 61}}), 0), Verdict::kNo);
  EXPECT_EQ(within(bulging, line({{180, -73}, {180, -75}}), 0), Verdict::kNo);
  EXPECT_EQ(within(bulging, line({{60, 60}, {70, 50}}), 0), Verdict::kYes);
}

TEST(SphereWithin, KnowsTheInsideOfPolygons) {
  const std::string holed = polygon({rectangle(170, 0, -170, 20), rectangle(175, 5, -175, 15)});
  EXPECT_EQ(within(holed, point(180, 2), 0), Verdict::kYes);
  EXPECT_EQ(within(holed, point(-180, 10), 0), Verdict::kNo);
  EXPECT_EQ(within(holed, point(180, 20.2), 0), Verdict::kYes);
  EXPECT_EQ(within(holed, point(0, 2), 0), Verdict::kNo);
  EXPECT_EQ(within(polygon({rectangle(171, 1, 172, 2)}), holed, 0), Verdict::kYes);
  EXPECT_EQ(within(holed, point(170, 3), 0), Verdict::kUndecided);

  const std::string cap = polygon({{{0, 80}, {120, 80}, {-120, 80}, {0, 80}}});
  EXPECT_EQ(within(cap, point(33, 89), 0), Verdict::kYes);
  EXPECT_EQ(within(cap, point(60, 81), 0), Verdict::kNo);
}

TEST(SphereWithin, LeavesOddShapesToPostgis) {
  EXPECT_EQ(within(polygon({rectangle(-10, -10, 100, 10)}), point(40, 0), 0), Verdict::kUndecided);
  EXPECT_EQ(within(point(NAN, 0), point(0, 0), 1), Verdict::kUndecided);
  EXPECT_EQ(within(point(0, 91), point(0, 89), 1), Verdict::kUndecided);
  EXPECT_EQ(within(line({{0, 0}, {180, 0}}), point(90, 0), 1), Verdict::kUndecided);
  EXPECT_EQ(within(line({}), point(0, 0), 1), Verdict::kNo);
  EXPECT_EQ(within(point(0, 0), point(0, 0), -1), Verdict::kNo);
  EXPECT_EQ(within(point(0, 0), point(0, 0), NAN), Verdict::kNo);
  EXPECT_EQ(within(point(0, 0), point(170, 3), HUGE_VAL), Verdict::kYes);
}

}  // namespace
}  // namespace geoshard
