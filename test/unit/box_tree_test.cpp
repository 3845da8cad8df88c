#include "extension/core/box_tree.hpp"

#include <gtest/gtest.h>
#include <simde/x86/avx512/cmp.h>
#include <simde/x86/avx512/load.h>
#include <simde/x86/avx512/set1.h>

#include <cmath>
#include <random>

#include "extension/core/hilbert.hpp"

// NOLINTBEGIN: the intrinsics' own names
#define GEOSHARD_TARGET_AVX512
#define _mm512_load_ps simde_mm512_load_ps
#define _mm512_set1_ps simde_mm512_set1_ps
#undef _mm512_cmp_ps_mask
#define _mm512_cmp_ps_mask simde_mm512_cmp_ps_mask
#ifndef _CMP_LE_OQ
#define _CMP_LE_OQ SIMDE_CMP_LE_OQ
#define _CMP_GE_OQ SIMDE_CMP_GE_OQ
#endif
// NOLINTEND
#include "extension/core/box_block_avx512.hpp"

namespace geoshard {
namespace {

/// On a small lattice, so that edges often coincide.
Box random_box(std::mt19937& random) {
  if (random() % 10 == 0) return {};
  const auto x = static_cast<float>(random() % 60);
  const auto y = static_cast<float>(random() % 60);
  return {x, y, x + static_cast<float>(random() % 9), y + static_cast<float>(random() % 9)};
}

TEST(Hilbert, EachCellFollowsANeighbourAndRefinesItsParent) {
  for (int order = 1; order <= 6; ++order) {
    const int side = 1 << order;
    std::vector<std::pair<int, int>> cells(size_t{1} << 2 * order, {-9, -9});
    for (int x = 0; x < side; ++x) {
      for (int y = 0; y < side; ++y) {
        cells.at(hilbert_index(x, y, order)) = {x, y};
        EXPECT_EQ(hilbert_index(x, y, order) / 4, hilbert_index(x / 2, y / 2, order - 1));
      }
    }
    EXPECT_EQ(cells.front(), std::pair(0, 0));
    for (size_t i = 1; i < cells.size(); ++i) {
      EXPECT_EQ(std::abs(cells[i].first - cells[i - 1].first) +
                    std::abs(cells[i].second - cells[i - 1].second),
                1);
    }
  }
  EXPECT_EQ(hilbert_index(0x7fffffff, 0, 31), (uint64_t{1} << 62) - 1);
}

TEST(Hilbert, KeysClampAndSurviveDegenerateInput) {
  const Box domain{0, 0, 1, 1};
  EXPECT_EQ(hilbert_key({5, -5, 6, -4}, domain, 3), 63);
  EXPECT_EQ(hilbert_key({}, domain), 0);
  EXPECT_EQ(hilbert_key(domain, {2, 2, 2, 2}), 0);
  EXPECT_EQ(hilbert_key(domain, {}), 0);
}

TEST(Hilbert, AnOutlierDoesNotSpoilTheOrder) {
  std::vector<Box> boxes{{1e30F, 1e30F, 1e30F, 1e30F}};
  for (int i = 0; i < 1024; ++i) {
    const auto x = static_cast<float>(i * 13 % 32);
    const auto y = static_cast<float>(i >> 5);
    boxes.push_back({x, y, x, y});
  }
  const auto order = spatial_order(boxes, 1);
  for (size_t i = 1; i < 1024; ++i) {
    EXPECT_TRUE(boxes[order[i]].widened(1).meets(boxes[order[i - 1]]));
  }
}

TEST(BoxBlock, VectorTestsAgreeWithThePortableOne) {
  auto tests = supported_block_tests();
  tests.push_back({"emulated AVX-512", meeting_avx512});
  std::mt19937 random(1);
  for (int round = 0; round < 5000; ++round) {
    BoxBlock block;
    for (uint32_t slot = 0; slot < BoxBlock::kSize; ++slot) block.set(slot, random_box(random));
    Box box = round % 50 == 0 ? Box::everything() : random_box(random);
    if (round % 51 == 0) box.ymin = NAN;
    for (const BlockTest& test : tests) {
      ASSERT_EQ(test.meeting(block, box), tests[0].meeting(block, box)) << test.name;
    }
  }
}

TEST(BoxTree, FindsWhatAScanFinds) {
  std::mt19937 random(2);
  for (const size_t count : {0, 1, 16, 17, 18, 256, 300, 5000}) {
    std::vector<Box> boxes(count);
    for (Box& box : boxes) box = random_box(random);
    const BoxTree tree(boxes);
    for (int round = 0; round < 50; ++round) {
      const Box window = round == 0 ? Box::everything() : random_box(random);
      std::vector<int> visits(count);
      EXPECT_TRUE(tree.search(window, [&](uint32_t i, const Box& box) {
        ++visits[i];
        return box == boxes[i];
      }));
      for (size_t i = 0; i < count; ++i) ASSERT_EQ(visits[i], boxes[i].meets(window) ? 1 : 0);
    }
  }
}

TEST(BoxTree, StopsEarlyAmongDuplicates) {
  const std::vector<Box> boxes(1000, Box{1, 1, 1, 1});
  int visits = 0;
  EXPECT_FALSE(BoxTree(boxes).search(boxes[0], [&](uint32_t, const Box&) { return ++visits < 3; }));
  EXPECT_EQ(visits, 3);
}

}  // namespace
}  // namespace geoshard
