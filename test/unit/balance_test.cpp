#include "extension/core/balance/balance.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <random>

#include "extension/core/balance/proximity.hpp"
#include "extension/core/placement/decomposition.hpp"

namespace geoshard {
namespace {

struct Cluster {
  explicit Cluster(int count) : nodes(count) { std::iota(nodes.begin(), nodes.end(), 1); }

  /// Fragments fill a grid of this width, row by row.
  void add(NodeId node, double volume, int64_t rows = 1000, int width = 8) {
    const int id = static_cast<int>(parcels.size());
    const auto [y, x] = std::div(id, width);
    parcels.push_back({id, node, volume, rows, Box::around(x, y, x + 1, y + 1)});
  }

  /// Returns the volume that changed nodes.
  double apply(const std::vector<Move>& moves) {
    double moved = 0;
    for (const Reshaping& change : reshapings_of(moves, parcels)) {
      const Parcel whole = parcels[change.fragment];
      double sum = 0;
      for (const Reshaping::Piece& piece : change.pieces) {
        Parcel part = whole;
        part.node = piece.node;
        part.volume = piece.volume;
        if (&piece == change.pieces.data()) {
          parcels[change.fragment] = part;
        } else {
          part.fragment = static_cast<FragmentId>(parcels.size());
          parcels.push_back(part);
        }
        EXPECT_TRUE(piece.volume > 0 || whole.volume == 0);
        sum += piece.volume;
        moved += piece.node != whole.node ? piece.volume : 0;
      }
      EXPECT_NEAR(sum, whole.volume, whole.volume * 1e-9);
    }
    return moved;
  }

  double rebalance(double threshold) { return apply(plan_rebalance(parcels, nodes, threshold)); }
  [[nodiscard]] double skew() const { return geoshard::skew(parcels, nodes); }

  [[nodiscard]] double least_to_move(double threshold) const {
    std::map<NodeId, double> volumes;
    double mean = 0;
    for (const Parcel& parcel : parcels) {
      volumes[parcel.node] += parcel.volume;
      mean += parcel.volume / static_cast<double>(nodes.size());
    }
    double given = 0;
    double taken = 0;
    for (const NodeId node : nodes) {
      given += std::max(0.0, volumes[node] - mean * (1 + threshold));
      taken += std::max(0.0, mean * (1 - threshold) - volumes[node]);
    }
    return std::max(given, taken);
  }

  std::vector<NodeId> nodes;
  std::vector<Parcel> parcels;
};

Cluster papers_cluster() {
  Cluster cluster(5);
  NodeId node = 0;
  for (const double volume : {3581640, 3184512, 4377528, 6784704, 7561968}) {
    ++node;
    const double count = std::round(volume / 398000);
    for (int i = 0; i < count; ++i) cluster.add(node, volume / count, 1280);
  }
  return cluster;
}

TEST(Proximity, FallsAsBoxesPart) {
  const Proximity proximity(Box{0, 0, 1, 1});
  const Box a{0.4F, 0.4F, 0.55F, 0.6F};
  double previous = 1;
  for (const float x : {0.4F, 0.5F, 0.6F, 0.8F}) {
    const Box b{x, 0.45F, x + 0.15F, 0.6F};
    EXPECT_LT(proximity(a, b), previous);
    EXPECT_EQ(proximity(a, b), proximity(b, a));
    previous = proximity(a, b);
  }
  EXPECT_DOUBLE_EQ(proximity({0, 0, 1, 1}, {0, 0, 1, 1}), 1);
  EXPECT_DOUBLE_EQ(proximity({0, 0, 0.5F, 1}, {0.5F, 0, 1, 1}), 1.0 / 3);
  EXPECT_DOUBLE_EQ(proximity({0, 0, 0.25F, 1}, {0.75F, 0, 1, 1}), 1.0 / 12);
  EXPECT_EQ(proximity({0, 0, 0, 0}, {1, 1, 1, 1}), 0);
  EXPECT_EQ(proximity(a, Box{}), 0);
}

TEST(Rebalance, MovesLessThanThePaper) {
  EXPECT_NEAR(papers_cluster().skew(), 0.48330, 1e-5);
  const std::map<double, double> table_vi{{0.4, 796536},  {0.3, 1611432},  {0.2, 2806200},
                                          {0.1, 3204432}, {0.05, 4063455}, {0.02, 4167519},
                                          {0.01, 4242687}};
  for (const auto& [threshold, in_paper] : table_vi) {
    Cluster cluster = papers_cluster();
    const double least = cluster.least_to_move(threshold);
    const double moved = cluster.rebalance(threshold);
    EXPECT_LT(cluster.skew(), threshold);
    EXPECT_LE(moved, in_paper) << threshold;
    EXPECT_LE(moved, least + 70000) << threshold;
    EXPECT_LE(cluster.parcels.size(), 64 + 5);
    EXPECT_EQ(cluster.rebalance(threshold), 0);
  }
}

TEST(Rebalance, FillsAFifthNodeWithAFifth) {
  for (const int each : {1, 2, 3, 7, 16}) {
    for (const double threshold : {0.1, 0.05, 0.001}) {
      Cluster cluster(5);
      for (int i = 0; i < 4 * each; ++i) cluster.add(i % 4 + 1, 1e6 / (4 * each), 100000);
      EXPECT_LE(cluster.rebalance(threshold), 0.201e6);
      EXPECT_LT(cluster.skew(), threshold);
    }
  }
}

TEST(Rebalance, TakesTheFragmentFarthestFromTheTargets) {
  Cluster cluster(2);
  for (int i = 0; i < 8; ++i) cluster.add(i < 3 ? 1 : 2, 100);
  std::swap(cluster.parcels[5].extent, cluster.parcels[7].extent);
  const std::vector<Move> moves = plan_rebalance(cluster.parcels, cluster.nodes, 0.001);
  ASSERT_EQ(moves.size(), 1);
  EXPECT_EQ(moves[0].fragment, 5);
  EXPECT_FALSE(moves[0].splits);
}

TEST(Rebalance, ReachesAnyThresholdWithNearlyTheLeast) {
  std::mt19937 random(7);
  for (int round = 0; round < 300; ++round) {
    Cluster cluster(2 + static_cast<int>(random() % 12));
    const size_t used = 1 + random() % cluster.nodes.size();
    double total = 0;
    for (size_t i = 1 + random() % 60; i > 0; --i) {
      const auto rows = static_cast<int64_t>(random() % 4 == 0 ? 0 : random() % 1000000);
      cluster.add(cluster.nodes[random() % used], 50.0 * static_cast<double>(rows), rows);
      total += cluster.parcels.back().volume;
    }
    const double threshold = std::pow(10, -0.3 - static_cast<double>(random() % 20) / 10);
    const double least = cluster.least_to_move(threshold);
    const size_t before = cluster.parcels.size();
    EXPECT_LE(cluster.rebalance(threshold), least + 0.04 * total) << round;
    EXPECT_LT(cluster.skew(), threshold) << round;
    EXPECT_LE(cluster.parcels.size(), before + 2 * cluster.nodes.size()) << round;
  }
}

TEST(Rebalance, StopsWhereRowsAreTooFew) {
  Cluster cluster(2);
  EXPECT_EQ(cluster.rebalance(0.1), 0);
  cluster.add(1, 100, 1);
  EXPECT_EQ(cluster.rebalance(0.1), 0);
  cluster.add(1, 200, 2);
  EXPECT_EQ(cluster.rebalance(0.1), 100);
  EXPECT_NEAR(cluster.skew(), 1.0 / 3, 1e-9);
}

TEST(Rebalance, PlansTenThousandFragmentsOn256Nodes) {
  for (const unsigned used : {1, 128, 255}) {
    std::mt19937 random(used);
    Cluster cluster(256);
    for (int i = 0; i < 10000; ++i) {
      cluster.add(cluster.nodes[random() % used], 1e6 + static_cast<double>(random() % 500000),
                  10000, 100);
    }
    const double least = cluster.least_to_move(0.01);
    EXPECT_LE(cluster.rebalance(0.01), 1.02 * least);
    EXPECT_LT(cluster.skew(), 0.01);
  }
}

TEST(Drain, EmptiesTheNodeAndLevelsTheOthers) {
  for (const int each : {1, 2, 16}) {
    Cluster cluster(4);
    for (int i = 0; i < 4 * each; ++i) cluster.add(i % 4 + 1, 1200.0 / each);
    cluster.add(2, 0, 0);
    EXPECT_NEAR(cluster.apply(plan_drain(cluster.parcels, cluster.nodes, 2)), 1200, 1e-6);
    for (const Parcel& parcel : cluster.parcels) EXPECT_NE(parcel.node, 2);
    cluster.nodes = {1, 3, 4};
    EXPECT_LE(cluster.skew(), 0.1);
  }
}

TEST(Splits, SpreadWhatHasOutgrownTheLimit) {
  Cluster cluster(3);
  cluster.add(1, 9000);
  cluster.add(2, 2500);
  cluster.add(3, 500);
  cluster.apply(plan_splits(cluster.parcels, cluster.nodes, 1000));
  EXPECT_LT(cluster.skew(), 0.02);
  EXPECT_EQ(cluster.parcels[2].volume, 500);
  for (const Parcel& parcel : cluster.parcels) EXPECT_LE(parcel.volume, 1000);
  EXPECT_TRUE(plan_splits(cluster.parcels, cluster.nodes, 1000).empty());

  cluster.add(1, 5000, 1);
  EXPECT_TRUE(plan_splits(cluster.parcels, cluster.nodes, 1000).empty());
}

TEST(CutInProportion, CutsBetweenRowsAndLeavesOutEmptyRanges) {
  std::vector<WeightedRow> rows;
  for (int i = 1; i <= 100; ++i) rows.insert(rows.end(), 2, {{7, i}, 1});
  const Rescan<WeightedRow> all = [&](const auto& visit) { visit(rows); };
  using Starts = std::vector<std::optional<Position>>;
  EXPECT_EQ(cut_in_proportion(all, std::vector{3.0, 1e-9, 1.0}),
            (Starts{kFirstPosition, std::nullopt, Position{7, 76}}));
  rows.clear();
  EXPECT_EQ(cut_in_proportion(all, std::vector{1.0, 1.0}), Starts(2));
}

}  // namespace
}  // namespace geoshard
