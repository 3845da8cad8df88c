#include <gtest/gtest.h>

#include <cstring>
#include <random>

#include "extension/core/arena.hpp"
#include "extension/core/group_search.hpp"
#include "extension/core/hilbert.hpp"
#include "extension/core/space_splitter.hpp"

namespace geoshard {
namespace {

std::vector<Box> random_boxes(std::mt19937& random, size_t count, unsigned side) {
  std::vector<Box> boxes(count);
  for (Box& box : boxes) {
    const auto x = static_cast<float>(random() % side);
    const auto y = static_cast<float>(random() % side);
    box = {x, y, x + static_cast<float>(random() % 5), y + static_cast<float>(random() % 5)};
  }
  return boxes;
}

TEST(GroupSearch, FindsEachPairOnceAndNoRemovedItem) {
  std::mt19937 random(1);
  for (const size_t count : {0, 1, 17, 3000}) {
    const std::vector<Box> items = random_boxes(random, count, 60);
    const BoxTree tree(items);
    const BoxTree windows(random_boxes(random, 100, 60));
    GroupSearch search(tree);
    for (uint32_t position = 0; position < count / 2; ++position) search.remove(position);

    for (uint32_t group = 0; group < windows.node_count(0); ++group) {
      std::vector<uint32_t> found(count);
      search.start(windows.node(0, group));
      for (GroupSearch::Hit hit{}; search.next(hit);) found[hit.position] += hit.windows;
      for (uint32_t position = 0; position < count; ++position) {
        const uint32_t expected = windows.node(0, group).meeting(items[tree.ordinal(position)]);
        ASSERT_EQ(found[position], position < count / 2 ? 0 : expected);
      }
    }
  }
}

TEST(SpaceSplitter, BalancesEvenPointsOnOneLine) {
  std::vector<Box> boxes;
  for (int i = 0; i < 7000; ++i) {
    const auto x = static_cast<float>(i % 10 == 0 ? i * 100 : 5);
    boxes.push_back({x, static_cast<float>(i), x, static_cast<float>(i)});
  }
  const SpaceSplitter splitter(boxes, 7);
  std::array<int, 7> sizes{};
  for (const Box& box : boxes) ++sizes.at(splitter.cell_of(box) / SpaceSplitter::kCellsPerRegion);
  for (const int size : sizes) EXPECT_EQ(size, 1000);
}

TEST(SpatialOrder, IsRecognised) {
  std::mt19937 random(2);
  const std::vector<Box> boxes = random_boxes(random, 5000, 10000);
  std::vector<Box> sorted;
  for (const uint32_t i : spatial_order(boxes)) sorted.push_back(boxes[i]);
  EXPECT_FALSE(is_spatially_ordered(boxes));
  EXPECT_TRUE(is_spatially_ordered(sorted));
}

TEST(Arena, KeepsObjectsApartAndDoesNotGrowAcrossResets) {
  Arena arena;
  for (int round = 0; round < 4; ++round) {
    std::vector<std::span<char>> objects;
    size_t total = 0;
    for (size_t size = 1; size < 300000; total += size, size += size / 16 + 1) {
      objects.emplace_back(arena.allocate(size, 64), size);
      std::memset(objects.back().data(), static_cast<char>(size), size);
    }
    for (const std::span<char> object : objects) {
      EXPECT_EQ(reinterpret_cast<uintptr_t>(object.data()) % 64, 0);
      EXPECT_EQ(object.front(), static_cast<char>(object.size()));
      EXPECT_EQ(object.back(), static_cast<char>(object.size()));
    }
    EXPECT_LT(arena.memory_bytes(), total * 3 / 2);
    arena.reset();
  }
}

}  // namespace
}  // namespace geoshard
