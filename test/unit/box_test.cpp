#include "extension/core/box.hpp"

#include <gtest/gtest.h>

#include <cmath>
#include <random>

namespace geoshard {
namespace {

TEST(Box, RoundsToTheAdjacentFloat) {
  std::mt19937_64 random(1);
  for (int i = 0; i < 100000; ++i) {
    const auto value = std::bit_cast<double>(random());
    if (!(std::abs(value) < kFloatMax)) continue;
    const float up = round_up(value);
    ASSERT_GE(up, value);
    ASSERT_LT(std::nextafter(up, -kFloatInfinity), value);
    ASSERT_EQ(round_down(-value), -up);
  }
}

TEST(Box, ClampsToTheFiniteRange) {
  EXPECT_EQ(Box::around(-1e300, -HUGE_VAL, HUGE_VAL, 1e300), Box::everything());
}

TEST(Box, NaNGivesAnEmptyBoxThatSpoilsNoOther) {
  Box box = Box::around(0, 0, 1, 1);
  box.add(Box::around(NAN, 0, NAN, 0));
  EXPECT_EQ(box, Box::around(0, 0, 1, 1));
  EXPECT_FALSE(Box{}.meets(Box::everything()));
}

}  // namespace
}  // namespace geoshard
