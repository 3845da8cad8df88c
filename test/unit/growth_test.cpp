#include "extension/core/write/growth.hpp"

#include <gtest/gtest.h>

#include <random>

namespace geoshard {
namespace {

constexpr Box kWorld{-180, -90, 180, 90};

bool holds(const Cover& cover, const Box& box) {
  return std::any_of(cover.boxes.begin(), cover.boxes.end(),
                     [&](const Box& own) { return own.contains(box); });
}

/// Adds the points one statement at a time, and returns how many of those added growth.
size_t additions_for(const std::vector<Box>& points, Cover& cover) {
  GrowthBacklog backlog;
  for (const Box& point : points) {
    if (holds(cover, point)) continue;
    cover.add(with_margin({{point}}, cover.extent(), kWorld, backlog));
    ++backlog.additions;
    ++backlog.boxes;
  }
  return backlog.additions;
}

TEST(Growth, IsExactWhileTheBacklogIsShort) {
  const Cover addition{{{1, 1, 2, 2}}, 4326, true};
  EXPECT_EQ(with_margin(addition, kWorld, kWorld, {10, 300}), addition);
}

TEST(Growth, ScatteredRowsLeaveAShortBacklogWithinTheDomain) {
  std::mt19937 random(1);
  std::uniform_real_distribution<float> share(-1, 1);
  std::vector<Box> points(20000);
  for (Box& point : points) {
    point.xmin = point.xmax = 180 * share(random);
    point.ymin = point.ymax = 90 * share(random);
  }
  Cover cover;
  EXPECT_LT(additions_for(points, cover), 100U);
  EXPECT_TRUE(kWorld.contains(cover.extent()));

  const Cover folded = compacted(cover);
  EXPECT_LE(folded.boxes.size(), CoverBuilder::kDefaultBoxes);
  for (const Box& point : points) ASSERT_TRUE(holds(folded, point));
}

TEST(Growth, SoDoesATrackThatLeavesTheDomain) {
  std::vector<Box> points;
  for (int step = 0; step < 20000; ++step) points.push_back(Box::around(step, 0, step, 0));
  Cover cover;
  EXPECT_LT(additions_for(points, cover), 100U);
}

}  // namespace
}  // namespace geoshard
