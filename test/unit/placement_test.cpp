#include "extension/core/placement/placement.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>

#include "extension/core/error.hpp"
#include "extension/core/placement/advisor.hpp"

namespace geoshard {
namespace {

class Table {
 public:
  void add(double x, double y, uint32_t bytes = 40) {
    rows.push_back({.box = Box::around(x, y, x, y),
                    .row_id = std::ssize(rows) + 1,
                    .bytes = bytes,
                    .vertices = bytes / 16});
  }

  [[nodiscard]] Rescan<RowFacts> rescan() {
    return [this](const auto& visit) {
      ++passes;
      visit(rows);
    };
  }

  [[nodiscard]] Placement place(Weight weight, int fragments, int nodes,
                                Method method = Method::kHilbert) {
    const auto all = rescan();
    const RowWeigher weigher(weight, all, rows.size(), kDegreesDomain);
    return geoshard::place(all, weigher, method, kDegreesDomain, fragments, nodes);
  }

  [[nodiscard]] std::vector<double> rows_by_segment(const Placement& placement) const {
    std::vector<double> counts(placement.segments.size());
    for (const RowFacts& row : rows) ++counts[placement.segment_of(placement.position(row))];
    return counts;
  }

  std::vector<RowFacts> rows;
  int passes = 0;
};

/// Clusters of very different sizes, and rows whose sizes have a long tail.
Table clustered(int count, unsigned seed = 1) {
  std::mt19937 random(seed);
  std::normal_distribution<double> normal;
  Table table;
  for (int i = 0; i < count; ++i) {
    const auto cluster = static_cast<int>(random() % 12);
    const double spread = std::pow(0.4, cluster) * 10;
    const double x = cluster * 25 - 150 + normal(random) * spread;
    const double y = cluster % 5 * 20 - 40 + normal(random) * spread;
    table.add(x, y, 40 + static_cast<uint32_t>(std::exp(5 + 1.5 * normal(random))));
  }
  return table;
}

double skew(const std::vector<double>& amounts) {
  const double mean = std::accumulate(amounts.begin(), amounts.end(), 0.0) / std::ssize(amounts);
  const auto [least, most] = std::minmax_element(amounts.begin(), amounts.end());
  return std::max(*most - mean, mean - *least) / mean;
}

bool is_ascending(const std::vector<Segment>& segments) {
  const auto out_of_order = [](const Segment& a, const Segment& b) { return a.start >= b.start; };
  return segments.front().start == kFirstPosition &&
         std::adjacent_find(segments.begin(), segments.end(), out_of_order) == segments.end();
}

TEST(Decomposition, HasThePapersOrders) {
  EXPECT_EQ(final_order(54122), 9);
  EXPECT_EQ(initial_order(54122), 5);
  EXPECT_EQ(final_order(65536), 9);
  EXPECT_EQ(final_order(65537), 10);
  EXPECT_EQ(final_order(0), 1);
}

TEST(Placement, BalancesBytesFarBetterThanThePaper) {
  for (const int nodes : {3, 4, 5}) {
    Table table = clustered(54122, nodes);
    const Placement placement = table.place(Weight::kBytes, 8 * nodes, nodes);
    std::vector<double> by_node(nodes);
    std::vector<double> by_segment(placement.segments.size());
    for (const RowFacts& row : table.rows) {
      const size_t segment = placement.segment_of(placement.position(row));
      EXPECT_EQ(placement.segments[segment].node, segment % nodes);
      by_node[segment % nodes] += row.bytes;
      by_segment[segment] += row.bytes;
    }
    EXPECT_LT(skew(by_node), 0.00013 / 10);
    EXPECT_LT(skew(by_segment), 0.2);
    EXPECT_LE(table.passes, 10);
  }
}

TEST(Placement, SpreadsRowsAtOneCoordinateAndRowsWithNone) {
  for (const double x : {7.0, std::nan("")}) {
    Table table;
    for (int i = 0; i < 1200; ++i) table.add(x, x);
    for (const Method method : {Method::kHilbert, Method::kScanline}) {
      EXPECT_EQ(table.rows_by_segment(table.place(Weight::kRows, 6, 3, method)),
                std::vector<double>(6, 200));
    }
  }
}

TEST(Placement, GivesEveryFragmentARangeHoweverFewTheRows) {
  for (const int count : {0, 1, 2, 5, 13}) {
    Table table = clustered(count);
    for (const Method method : {Method::kHilbert, Method::kScanline}) {
      const Placement placement = table.place(Weight::kCost, 9, 3, method);
      EXPECT_TRUE(is_ascending(placement.segments)) << count;
      if (method == Method::kHilbert) {
        EXPECT_EQ(placement.segments.size(), 9) << count;
      }
    }
  }
}

TEST(Placement, TakesAnyGivenKeys) {
  std::mt19937_64 random(3);
  const int64_t extremes[] = {INT64_MIN, INT64_MAX, -1, 0};
  for (int round = 0; round < 300; ++round) {
    Table table = clustered(static_cast<int>(random() % 60), round);
    for (RowFacts& row : table.rows) {
      row.given_key = random() % 2 == 0 ? extremes[random() % 4] : static_cast<int64_t>(random());
    }
    const int fragments = static_cast<int>(random() % 20) + 1;
    EXPECT_TRUE(
        is_ascending(table.place(Weight::kBytes, fragments, 3, Method::kGivenKeys).segments));
    const auto counts =
        table.rows_by_segment(table.place(Weight::kRows, fragments, 3, Method::kGivenKeys));
    EXPECT_LE(*std::max_element(counts.begin(), counts.end()),
              2 * std::ssize(table.rows) / fragments + 1);
  }
}

TEST(Placement, CutsTenThousandFragmentsInAFewPasses) {
  Table table = clustered(100000);
  const Placement placement = table.place(Weight::kRows, 10000, 256);
  EXPECT_EQ(table.rows_by_segment(placement), std::vector<double>(10000, 10));
  EXPECT_LE(table.passes, 20);
}

TEST(Placement, ScanLinesMakeDisjointPartsOfEqualCount) {
  for (const int fragments : {4, 7, 16}) {
    Table table = clustered(5003);
    const Placement placement = table.place(Weight::kRows, fragments, 2, Method::kScanline);
    EXPECT_LT(skew(table.rows_by_segment(placement)), 1.01 * fragments / 5003);
    std::vector<Box> parts(fragments);
    for (const RowFacts& row : table.rows) {
      const auto x = static_cast<float>(row.box.centre_x());
      const auto y = static_cast<float>(row.box.centre_y());
      parts[placement.segment_of(placement.position(row))].add({x, y, x, y});
    }
    for (int a = 0; a < fragments; ++a) {
      for (int b = 0; b < a; ++b) EXPECT_EQ(parts[a].intersection(parts[b]).area(), 0);
    }
  }
}

TEST(Weight, CostGrowsWithVerticesAndDensity) {
  Table table;
  const auto add_grid = [&](double left, double step) {
    for (int row = 0; row < 50; ++row) {
      for (int column = 0; column < 50; ++column) table.add(left + column * step, row * step);
    }
  };
  add_grid(0, 1.5);
  add_grid(-100, 0.01);
  const RowWeigher cost(Weight::kCost, table.rescan(), table.rows.size(), kDegreesDomain);
  RowFacts sparse = table.rows[1275];
  EXPECT_GT(cost(table.rows[3775]), 1.5 * cost(sparse));
  const double as_point = cost(sparse);
  sparse.vertices = 1000;
  EXPECT_GT(cost(sparse), 10 * as_point);
}

TEST(Survey, ChoosesASharedDomainAndIgnoresOutliers) {
  Table degrees = clustered(1000);
  degrees.add(1e30, 0);
  EXPECT_EQ(survey(degrees.rescan()).domain, kDegreesDomain);
  Table metres;
  metres.add(500000, 4e6);
  EXPECT_EQ(survey(metres.rescan()).domain, kMetresDomain);
  Table trial;
  trial.add(0, 0);
  EXPECT_FALSE(survey(trial.rescan()).domain);
}

TEST(Survey, DefaultFragmentCountIsAModestMultipleOfTheNodes) {
  EXPECT_EQ(default_fragment_count({.bytes = 0}, 3), 3);
  EXPECT_EQ(default_fragment_count({.bytes = 48 * 0x1p20}, 3), 24);
  EXPECT_EQ(default_fragment_count({.bytes = 1e10}, 3), 48);
  EXPECT_EQ(default_fragment_count({.bytes = 1e15}, 256), 256 * 39);
}

TEST(KeySpace, SurvivesItsStoredForm) {
  Table table = clustered(500);
  const KeySpace keys = table.place(Weight::kRows, 9, 3, Method::kScanline).keys;
  const KeySpace copy = KeySpace::decode(keys.encode());
  for (const RowFacts& row : table.rows) EXPECT_EQ(copy.key(row.box), keys.key(row.box));
  EXPECT_THROW(KeySpace::decode(keys.encode().substr(0, 30)), Error);
}

TEST(Advisor, FollowsThePapersEquations) {
  // On average 100 ms and 500 pages.
  const QueryProfile workload[] = {{40, 200, 3}, {280, 1400, 1}};
  const Advice advice = advise(workload, 4, 8192 * 10000.0, 8192);
  EXPECT_EQ(advice.parallelism, 5);
  EXPECT_EQ(advice.fragment_bytes, 100 * 8192);
  EXPECT_EQ(advice.fragments, 100);
  EXPECT_THROW(advise(workload, 0, 1, 8192), Error);
  EXPECT_THROW(advise({}, 1, 1, 8192), Error);
}

}  // namespace
}  // namespace geoshard
