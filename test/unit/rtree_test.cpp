#include <gtest/gtest.h>

#include <cmath>
#include <random>

#include "extension/core/bytes.hpp"
#include "test/unit/rtree_in_memory.hpp"

namespace geoshard::rtree {
namespace {

using Lists = std::vector<std::vector<Box>>;

/// On a lattice around the origin, so that boxes repeat and edges coincide.
Box lattice_box(std::mt19937& random) {
  const float x = static_cast<float>(random() % 200) - 100;
  const float y = static_cast<float>(random() % 200) - 100;
  return {x, y, x + static_cast<float>(random() % 9), y + static_cast<float>(random() % 9)};
}

std::vector<Box> awkward_boxes(std::mt19937& random, size_t count) {
  const std::array odd{Box{},
                       Box::around(NAN, 0, NAN, 0),
                       Box::everything(),
                       Box::around(-HUGE_VAL, 1, -1e38, 2),
                       Box{0.0F, -0.0F, -0.0F, 0.0F},
                       Box{1e-45F, 1e-45F, 1e-45F, 1e-45F}};
  std::vector<Box> boxes(count);
  for (Box& box : boxes)
    box = random() % 20 == 0 ? odd[random() % odd.size()] : lattice_box(random);
  return boxes;
}

std::vector<Box> uniform_points(std::mt19937& random, size_t count) {
  std::uniform_real_distribution<double> unit;
  std::vector<Box> boxes(count);
  for (Box& box : boxes) {
    const double x = 10 + unit(random);
    const double y = 50 + unit(random);
    box = Box::around(x, y, x, y);
  }
  return boxes;
}

std::vector<Branch> rows_found(Tree& tree, const Branch& top, const Box& window) {
  std::vector<Branch> rows;
  tree.search(top, window, [&](const Branch& row) { rows.push_back(row); });
  std::ranges::sort(rows, {}, &Branch::target);
  return rows;
}

template <class Test>
std::vector<Branch> rows_where(const Lists& lists, Test test) {
  std::vector<Branch> rows;
  uint64_t id = 0;
  for (uint32_t part = 0; part < lists.size(); ++part) {
    for (const Box& box : lists[part]) {
      ++id;
      if (!test(box)) continue;
      rows.push_back({box.is_empty() ? Box{0, 0, 0, 0} : box, 0, part, 1, id % 7 + 1, id});
    }
  }
  return rows;
}

/// Checks that each entry sums up its node.
void take_census(Tree& tree, const Branch& top, Census& census) {
  if (top.is_row() || top.box.is_empty()) return;
  Entries node;
  tree.children(top, {-kFloatInfinity, -kFloatInfinity, kFloatInfinity, kFloatInfinity}, node);
  ASSERT_EQ(branch_over(node, top.part, top.target), top);
  census.add_node(top.box, node.size());
  for (const Branch& child : node) take_census(tree, child, census);
}

void check_against_brute_force(const Lists& lists, const InMemoryOptions& options) {
  Tree tree = tree_in_memory(lists, options);
  EXPECT_FALSE(tree.root().is_row());
  Census census;
  take_census(tree, tree.root(), census);
  EXPECT_EQ(census.nodes, tree.census().nodes);
  EXPECT_EQ(census.nodes, tree.accesses());
  EXPECT_EQ(census.entries, tree.census().entries);
  EXPECT_NEAR(census.area, tree.census().area, census.area * 1e-9);

  std::mt19937 random(1);
  std::vector<Box> windows = awkward_boxes(random, 30);
  windows.push_back(Box::everything());
  for (const Box& window : windows) {
    ASSERT_EQ(rows_found(tree, tree.root(), window),
              rows_where(lists, [&](const Box& box) { return box.meets(window); }));
  }
  EXPECT_EQ(rows_found(tree, tree.empties(), {0, 0, 0, 0}),
            rows_where(lists, [](const Box& box) { return box.is_empty(); }));
}

class RTreeMethod : public testing::TestWithParam<Method> {};
INSTANTIATE_TEST_SUITE_P(Both, RTreeMethod, testing::Values(Method::kStr, Method::kTgs));

TEST_P(RTreeMethod, FindsWhatBruteForceFinds) {
  std::mt19937 random(2);
  for (const size_t count : {0, 1, 2, 16, 17, 33, 256, 257, 4097, 9000}) {
    SCOPED_TRACE(count);
    check_against_brute_force({awkward_boxes(random, count)}, {GetParam()});
  }
}

TEST_P(RTreeMethod, StitchesPartsOfUnequalHeight) {
  std::mt19937 random(3);
  for (const size_t parts : {0, 2, 17, 300}) {
    Lists lists;
    for (size_t i = 0; i < parts; ++i) {
      lists.push_back(awkward_boxes(random, i == 1 ? 5000 : random() % 40));
    }
    check_against_brute_force(lists, {GetParam()});
  }
}

TEST_P(RTreeMethod, WorksInNextToNoMemory) {
  std::mt19937 random(4);
  check_against_brute_force({awkward_boxes(random, 20000), std::vector<Box>(9000)},
                            {GetParam(), 0, 0});
}

TEST_P(RTreeMethod, TakesDuplicatesAndLines) {
  std::vector<Box> in_line(5000);
  for (size_t i = 0; i < in_line.size(); ++i) {
    const auto y = static_cast<float>(std::pow(1.01, i * 37 % 5000));
    in_line[i] = {3, y, 3, y};
  }
  check_against_brute_force({std::vector(5000, Box{1, 1, 2, 2}), in_line}, {GetParam()});
}

TEST_P(RTreeMethod, PacksFullyAndTakesThePredictedAccesses) {
  std::mt19937 random(5);
  Tree tree = tree_in_memory({uniform_points(random, 60000)}, {GetParam()});
  EXPECT_EQ(tree.root().height, 4);
  EXPECT_GT(tree.census().fill(), 0.99);
  EXPECT_LT(tree.parts().front().bytes, 60000 * 8);

  const std::vector<Box> centres = uniform_points(random, 500);
  for (const Box& centre : centres) rows_found(tree, tree.root(), centre.widened(0.05));
  const double measured = static_cast<double>(tree.accesses()) / 500;
  EXPECT_NEAR(measured / tree.census().predicted_accesses(tree.root().box, 0.01), 1, 0.12);
  // A tiling by squares takes 58; the window's rows alone fill 37 leaves.
  EXPECT_LT(measured, 62);
}

TEST(RTree, TgsSplitsWhereItCutsNoBox) {
  // Two rows of long boxes, so that every vertical line cuts some.
  std::vector<Box> boxes;
  for (int i = 0; i < 32; ++i) {
    const auto x = static_cast<float>(i);
    const auto y = static_cast<float>(i % 2 * 4);
    boxes.push_back({x, y, x + 20, y + 1});
  }
  const std::vector<uint32_t> order = tgs_order(boxes);
  for (size_t i = 0; i < order.size(); ++i) EXPECT_EQ(order[i] % 2, i / kFanOut);
}

TEST(RTree, PredictsForAFlatOrEmptyExtent) {
  const auto predicted = [](const std::vector<Box>& boxes) {
    const Tree tree = tree_in_memory({boxes});
    return tree.census().predicted_accesses(tree.root().box, 0.25);
  };
  EXPECT_EQ(predicted({}), 0);
  EXPECT_EQ(predicted({{1, 1, 1, 1}}), 1);
  EXPECT_EQ(predicted({{1, 1, 5, 1}}), 1.25);
  EXPECT_EQ(predicted({{1, 1, 5, 3}}), 2.25);
}

constexpr PageId kId{7, 1};

std::string code_for(std::string_view bytes, PageId id = kId) {
  try {
    const Page page(bytes, id);
  } catch (const Error& error) {
    return error.code;
  }
  return "";
}

std::string page_of_one(const Branch& entry) {
  const Entries node{entry};
  return encode_page(kId, {&node, 1});
}

TEST(RTreePage, KeepsValuesOfEveryWidth) {
  std::mt19937_64 random(6);
  for (int shift = 0; shift < 64; ++shift) {
    Entries node(kFanOut);
    for (Branch& entry : node)
      entry = {{1, 2, 3, 4}, 0, 0, 1, random() >> shift, random() >> shift};
    Entries read;
    Page(encode_page(kId, {&node, 1}), kId).children({.height = 1}, Box::everything(), read);
    EXPECT_EQ(read, node);
  }
}

TEST(RTreePage, FitsABlockAtItsWidest) {
  // No table has 2^41 vertices, so none has 2^37 rows or 2^32 pages.
  const Branch least{{-kFloatMax, -kFloatMax, kFloatMax, kFloatMax}, 1};
  const Branch most{{kFloatMax, kFloatMax, kFloatMax, kFloatMax},
                    12,
                    0,
                    1UL << 36,
                    1UL << 40,
                    target_of(UINT32_MAX, 0)};
  std::vector nodes(kFanOut, Entries(kFanOut, least));
  nodes[0][0] = most;
  EXPECT_LT(encode_page(kId, nodes).size(), 8100);
}

TEST(RTreePage, NoticesEveryFlippedBitAndEveryLostEnd) {
  const std::string page = page_of_one({{1, 2, 3, 4}, 0, 0, 1, 5, 6});
  EXPECT_EQ(code_for(page), "");
  EXPECT_EQ(identify_page(page), kId);
  for (size_t bit = 0; bit < page.size() * 8; ++bit) {
    std::string damaged = page;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ 1 << bit % 8);
    EXPECT_EQ(code_for(damaged), bit < 64 ? "22P03" : "XX001");
    EXPECT_NE(code_for(page.substr(0, bit / 8)), "");
  }
}

TEST(RTreePage, RefusesWhatATrueChecksumLetsThrough) {
  EXPECT_EQ(code_for(page_of_one({{1, 2, 3, 4}}), {7, 2}), "XX001");
  EXPECT_EQ(code_for(page_of_one({{3, 2, 1, 4}})), "XX001");
  EXPECT_EQ(code_for(page_of_one({{NAN, 2, 3, 4}})), "XX001");
  EXPECT_EQ(code_for(page_of_one({.box = {1, 2, 3, 4}, .height = 1, .target = target_of(1, 0)})),
            "XX001");
  Entries out;
  const Page page(page_of_one({{1, 2, 3, 4}}), kId);
  EXPECT_THROW(page.children({.height = 1, .target = target_of(1, 1)}, {}, out), Error);
  EXPECT_THROW(page.children({.height = 2, .target = target_of(1, 0)}, {}, out), Error);
}

TEST(RTree, ReportsAMissingPageAndAnImpossibleRoot) {
  Part part = tree_in_memory({{{1, 1, 2, 2}}}).parts().front();
  Tree tree(
      {part}, [](const Part&, uint32_t) { return std::string(); }, 0);
  EXPECT_THROW(rows_found(tree, tree.root(), Box::everything()), Error);
  part.pages = 0;
  EXPECT_THROW(decode_part(encode_parts({&part, 1})), Error);
}

}  // namespace
}  // namespace geoshard::rtree
