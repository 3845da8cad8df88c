#include <gtest/gtest.h>

#include <random>

#include "extension/core/batch.hpp"
#include "extension/core/join/identity_table.hpp"
#include "extension/core/join/shares.hpp"
#include "extension/core/join/tasks.hpp"

namespace geoshard {
namespace {

struct FragmentedTable {
  std::vector<Fragment> fragments;
  std::vector<std::vector<Box>> rows;
};

/// Vertical strips of small boxes, and now and then a large one.
FragmentedTable invented_table(unsigned seed, int fragment_count, int node_count) {
  std::mt19937 random(seed);
  const auto between = [&](double low, double high) {
    return std::uniform_real_distribution(low, high)(random);
  };
  FragmentedTable table;
  for (int id = 0; id < fragment_count; ++id) {
    CoverBuilder cover;
    auto& rows = table.rows.emplace_back();
    for (int i = 0; i < 100; ++i) {
      const double x = 100 * between(id, id + 1) / fragment_count;
      const double y = between(0, 100);
      const double size = i == 0 && id % 5 == 0 ? 30 : 0.5;
      cover.add(rows.emplace_back(Box::around(x, y, x + size, y + size)));
    }
    table.fragments.push_back(
        {.id = id, .node = 1 + id % node_count, .rows = 100, .cover = std::move(cover).finish(8)});
  }
  return table;
}

Fragment fragment_around(FragmentId id, NodeId node, const Box& box) {
  return {.id = id, .node = node, .cover = {.boxes = {box}}};
}

TEST(Cover, HoldsEveryRowInFewBoxesAndSurvivesEncoding) {
  const FragmentedTable table = invented_table(1, 200, 1);
  CoverBuilder builder;
  for (const auto& rows : table.rows) {
    for (const Box& row : rows) builder.add(row);
  }
  const Cover cover = std::move(builder).finish();
  EXPECT_EQ(cover.boxes.size(), CoverBuilder::kDefaultBoxes);
  for (const auto& rows : table.rows) {
    for (const Box& row : rows) {
      ASSERT_TRUE(std::any_of(cover.boxes.begin(), cover.boxes.end(),
                              [&](const Box& box) { return box.contains(row); }));
    }
  }
  EXPECT_EQ(Cover::decode(cover.encode()), cover);
  EXPECT_THROW(Cover::decode(cover.encode().substr(0, 20)), Error);
}

TEST(JoinTasks, ExtentsAreWidenedByTheDistance) {
  const std::vector left{fragment_around(1, 7, Box::around(0, 0, 1, 1))};
  const std::vector right{fragment_around(2, 8, Box::around(3, 0, 4, 1))};
  EXPECT_TRUE(candidate_tasks(left, right, {.distance = 1.9}).tasks.empty());
  const auto tasks = candidate_tasks(left, right, {.distance = 2}).tasks;
  ASSERT_EQ(tasks.size(), 1U);
  EXPECT_EQ(tasks[0].node, 7);
}

TEST(JoinTasks, MeetAcrossTheAntimeridian) {
  const std::vector left{fragment_around(1, 1, Box::around(179, 0, 179.9, 1))};
  const std::vector right{fragment_around(1, 2, Box::around(-179.9, 0, -179, 1))};
  EXPECT_EQ(candidate_tasks(left, right, {.on_sphere = true, .distance = 0.01}).tasks.size(), 1U);
  EXPECT_TRUE(candidate_tasks(left, right, {.on_sphere = true, .distance = 0.001}).tasks.empty());
}

TEST(JoinTasks, EmptyRowsMeetOnlyForEquals) {
  const std::vector<Fragment> empties{{.id = 1, .node = 1, .cover = {.has_empty = true}}};
  EXPECT_TRUE(candidate_tasks(empties, empties, {}).tasks.empty());
  EXPECT_EQ(candidate_tasks(empties, empties, {.joins_empties = true}).tasks.size(), 1U);
}

TEST(JoinDivision, EachNodeGetsEveryPartnerOfItsOwnRows) {
  const FragmentedTable staying = invented_table(2, 12, 4);
  const FragmentedTable moving = invented_table(3, 7, 4);
  const Reach reach{.distance = 0.7};
  const JoinRequest request = JoinRequest::decode(
      JoinRequest{.inputs = {{}, {}}, .links = {{0, 1, reach}, {1, 0, reach}}, .anchor = 0}
          .encode());
  const JoinDivision division(request, {staying.fragments, moving.fragments});

  size_t tasks = 0;
  for (const NodeId node : division.nodes()) {
    const Shares shares = division.shares(node);
    tasks += shares.tasks;
    RegionFilter filter(*shares.inputs[1].region);
    for (const Fragment& own : staying.fragments) {
      for (const Fragment& other : moving.fragments) {
        for (const Box& partner : moving.rows[other.id]) {
          const auto is_near = [&](const Box& row) { return row.widened(0.7).meets(partner); };
          const auto& rows = staying.rows[own.id];
          if (own.node != node || std::none_of(rows.begin(), rows.end(), is_near)) continue;
          ASSERT_NE(find_fragment(shares.inputs[0].fragments, own.id), nullptr);
          ASSERT_NE(find_fragment(shares.inputs[1].fragments, other.id), nullptr);
          ASSERT_TRUE(filter.admits(partner));
        }
      }
    }
  }
  EXPECT_EQ(tasks, division.shares(std::nullopt).tasks);
  EXPECT_LT(tasks, 12U * 7 / 2);
}

TEST(IdentityTable, CountsArrivalsUntilItIsFull) {
  IdentityTable table(2, 16384);
  int64_t held = 0;
  while (table.count(std::array{held, -held}) == 1) ++held;
  EXPECT_GT(held, 100);
  EXPECT_LT(held * 3 * sizeof(int64_t), 16384U);
  for (int64_t i = 0; i < held; ++i) ASSERT_EQ(table.count(std::array{i, -i}), 2);
  EXPECT_EQ(table.count(std::array<int64_t, 2>{1, 1}), 0);
}

TEST(Batch, RoundTripsAndRejectsEveryTruncation) {
  BatchBuilder builder(3);
  builder.begin_row();
  builder.add_value(int32_t{7});
  builder.set_null(1);
  builder.add_varlena("river");
  const std::string batch(builder.finish("end"));

  const auto read = [](std::string_view bytes) {
    BatchParser parser(bytes, 3);
    std::string seen;
    while (parser.next_row()) {
      seen += std::to_string(load<int32_t>(parser.fixed(4))) + (parser.is_null(1) ? "-" : "+");
      seen += parser.varlena();
    }
    return seen.append(parser.trailer());
  };
  EXPECT_EQ(read(batch), "7-riverend");
  for (size_t size = 0; size < batch.size(); ++size)
    EXPECT_THROW(read(batch.substr(0, size)), Error);
}

}  // namespace
}  // namespace geoshard
