#include "extension/core/nearest/gauge.hpp"

#include <gtest/gtest.h>

#include <random>

#include "extension/core/sphere/arc.hpp"

namespace geoshard {
namespace {

struct Place {
  double x;
  double y;
};

class Gauges : public testing::Test {
 protected:
  double uniform(double low, double high) {
    return std::uniform_real_distribution(low, high)(random_);
  }

  /// A box that holds the place, often at an edge.
  Box around(const Place& place) {
    const auto margin = [&] { return random_() % 2 == 0 ? 0 : std::pow(10, uniform(-4, 1.9)); };
    return Box::around(place.x - margin(), std::max(-90.0, place.y - margin()), place.x + margin(),
                       std::min(90.0, place.y + margin()));
  }

  static double bound(const Gauge& gauge, const Box& box) {
    BoxBlock block;
    block.set(11, box);
    SlotQueue slots;
    gauge.measure(block, slots);
    EXPECT_FALSE(slots.empty());
    return slots.least();
  }

 private:
  std::mt19937_64 random_{1};
};

TEST_F(Gauges, NeverExceedTheDistance) {
  for (int i = 0; i < 100000; ++i) {
    const double spread = std::pow(10, uniform(-6, 2.3));
    const Place a{i % 2 == 0 ? uniform(-180, 180) : 180 - uniform(0, spread), uniform(-90, 90)};
    const Place b{wrapped(a.x + uniform(-spread, spread)),
                  std::clamp(a.y + uniform(-spread, spread), -90.0, 90.0)};
    ASSERT_LE(bound(Gauge::in_plane(around(a)), around(b)), std::hypot(a.x - b.x, a.y - b.y));
    ASSERT_LE(bound(Gauge::on_sphere(around(a)), around(b)),
              angle_between(unit_vector(a.x, a.y), unit_vector(b.x, b.y)));
  }
}

TEST_F(Gauges, AreTightBetweenPoints) {
  const auto at = [](double x, double y) { return Box::around(x, y, x, y); };
  EXPECT_NEAR(bound(Gauge::in_plane(at(0, 0)), at(3, -4)), 5, 1e-4);
  EXPECT_NEAR(bound(Gauge::on_sphere(at(179, 60)), at(-179, 60)), kRadiansPerDegree, 1e-5);
  EXPECT_LT(bound(Gauge::in_plane(at(-3e38, 0)), at(3e38, 0)), kFloatInfinity);
}

TEST_F(Gauges, GiveEachSlotInUseOnceNearestFirst) {
  BoxBlock block;
  block.set(2, Box::around(9, 0, 9, 0));
  block.set(7, Box::around(-1, -1, 1, 1));
  block.set(8, Box::everything());
  block.set(15, Box::around(0, 4, 0, 4));
  SlotQueue slots;
  Gauge::in_plane(Box::around(0, 0, 0, 0)).measure(block, slots);
  std::vector<uint32_t> order;
  while (!slots.empty()) order.push_back(slots.pop());
  EXPECT_EQ(order, (std::vector<uint32_t>{7, 8, 15, 2}));
}

}  // namespace
}  // namespace geoshard
