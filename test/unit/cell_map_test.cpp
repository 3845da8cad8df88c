#include "extension/core/placement/cell_map.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <random>
#include <set>

namespace geoshard {
namespace {

constexpr Box kDomain{-256, -256, 256, 256};

bool has(const std::vector<size_t>& ranges, size_t range) {
  return std::binary_search(ranges.begin(), ranges.end(), range);
}

bool overlap(const std::vector<size_t>& a, const std::vector<size_t>& b) {
  return std::any_of(a.begin(), a.end(), [&](size_t range) { return has(b, range); });
}

Box box_at(double x, double y) { return Box::around(x, y, x, y); }

/// The parameter says whether keys run in strips.
class CellMapTest : public testing::TestWithParam<bool> {
 protected:
  CellMapTest() {
    if (!GetParam()) return;
    std::vector<int64_t> strips{0};
    for (const double x : {-100.0, -3.0, 0.0, 0.5, 90.0}) {
      strips.push_back(keys_.sweep_key(box_at(x, coordinate())));
    }
    keys_ = KeySpace(kDomain, strips);
  }

  /// Whole numbers make boxes touch and rows share keys. Some lie outside the domain.
  double coordinate() {
    const double value = std::uniform_real_distribution(-300.0, 300.0)(random_);
    return random_() % 2 == 0 ? std::round(value / 60) : value;
  }

  Box box() {
    const auto side = [&] { return random_() % 4 == 0 ? 0 : std::abs(coordinate()) / 4; };
    const double x = coordinate();
    const double y = coordinate();
    return Box::around(x, y, x + side(), y + side());
  }

  std::vector<Position> cuts(size_t count) {
    std::set<Position> all;
    while (all.size() < count) {
      const int64_t key = all.size() < 2 ? keys_.key({}) : keys_.key(box());
      all.insert({key, static_cast<int64_t>(random_() % 3 * 10)});
    }
    return {all.begin(), all.end()};
  }

  CellMap map_of(const std::vector<Position>& cuts) {
    return CellMap(keys_, {kFirstPosition}).divided(cuts);
  }

  std::mt19937 random_{7};
  KeySpace keys_{kDomain};
};

TEST_P(CellMapTest, BoxesThatMeetShareACell) {
  int met = 0;
  for (int round = 0; round < 30; ++round) {
    const CellMap cells = map_of(cuts(1 + random_() % 200));
    for (int i = 0; i < 2000; ++i) {
      const Box a = box();
      const Box b = box();
      if (!a.meets(b)) continue;
      ++met;
      ASSERT_TRUE(overlap(cells.touched(a, false), cells.touched(b, false)));
    }
  }
  EXPECT_GT(met, 1000);
}

TEST_P(CellMapTest, ABoxTouchesTheHomeOfEachOfItsPoints) {
  const CellMap cells = map_of(cuts(300));
  for (int i = 0; i < 2000; ++i) {
    const Box whole = box();
    const std::vector<size_t> touched = cells.touched(whole, false);
    ASSERT_TRUE(std::adjacent_find(touched.begin(), touched.end(), std::greater_equal()) ==
                touched.end());
    for (int step = 0; step < 25; ++step) {
      const auto x = std::lerp(whole.xmin, whole.xmax, static_cast<float>(step % 5) / 4);
      const auto y =
          std::lerp(whole.ymin, whole.ymax, std::floor(static_cast<float>(step) / 5) / 4);
      for (const int64_t row_id : {1, 10, 25}) {
        ASSERT_TRUE(has(touched, cells.home({keys_.key({x, y, x, y}), row_id})));
      }
    }
  }
}

TEST_P(CellMapTest, APointOrAnEmptyBoxTouchesJustTheRangesWithItsKey) {
  const CellMap cells = map_of(cuts(300));
  for (int i = 0; i < 2000; ++i) {
    const Box some = box();
    const Box corner = i == 0 ? Box{} : Box{some.xmin, some.ymin, some.xmin, some.ymin};
    std::set<size_t> homes;
    for (const int64_t row_id : {1, 10, 20}) homes.insert(cells.home({keys_.key(corner), row_id}));
    ASSERT_EQ(cells.touched(corner, false), std::vector(homes.begin(), homes.end()));
  }
}

TEST_P(CellMapTest, SmallBoxesAreSeldomCopied) {
  const CellMap cells = map_of(cuts(50));
  std::uniform_real_distribution place(-250.0, 250.0);
  size_t stored = 0;
  for (int i = 0; i < 1000; ++i) {
    const double x = place(random_);
    stored += cells.touched(box_at(x, place(random_)).widened(0.1), false).size();
  }
  EXPECT_LT(stored, 1030U);
}

/// So a split finds all that its pieces need in the fragment that it divides.
TEST_P(CellMapTest, ACellIsTouchedJustIfOneOfItsPiecesIs) {
  std::vector<Position> few;
  std::vector<Position> more;
  const std::vector<Position> all = cuts(200);
  for (const Position& cut : all) (random_() % 4 == 0 ? few : more).push_back(cut);
  const CellMap coarse = map_of(few);
  const CellMap fine = coarse.divided(more);
  for (int i = 0; i < 2000; ++i) {
    const Box some = box();
    const bool on_sphere = i % 2 == 0;
    std::set<size_t> wholes;
    for (const size_t piece : fine.touched(some, on_sphere)) {
      wholes.insert(piece == 0 ? 0 : coarse.home(all[piece - 1]));
    }
    ASSERT_EQ(coarse.touched(some, on_sphere), std::vector(wholes.begin(), wholes.end()));
  }
}

TEST_P(CellMapTest, TheSphereHasNoEdge) {
  const CellMap cells = map_of(cuts(400));
  const auto share_a_cell = [&](const Box& a, const Box& b) {
    return overlap(cells.touched(a, true), cells.touched(b, true));
  };
  EXPECT_TRUE(share_a_cell(box_at(180, 10), box_at(-180, 10)));
  EXPECT_TRUE(share_a_cell(Box{170, 0, 190, 5}, box_at(-175, 2)));
  EXPECT_TRUE(share_a_cell(box_at(-120, 90), box_at(60, 90)));
  EXPECT_TRUE(share_a_cell(Box{-60, 60, 60, 60}, box_at(0, 73.8)));  // the top of the arc
  EXPECT_FALSE(share_a_cell(Box{170, 0, 190, 5}, box_at(0, 2)));
}

INSTANTIATE_TEST_SUITE_P(HilbertAndScanline, CellMapTest, testing::Bool());

}  // namespace
}  // namespace geoshard
