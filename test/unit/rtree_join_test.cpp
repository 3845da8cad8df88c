#include <gtest/gtest.h>

#include <random>
#include <set>

#include "extension/core/rtree_join/estimate.hpp"
#include "extension/core/rtree_join/filter_tasks.hpp"
#include "extension/core/rtree_join/heuristics.hpp"
#include "extension/core/rtree_join/needed_rows.hpp"
#include "extension/core/rtree_join/refinement_cost.hpp"
#include "extension/core/rtree_join/traversal.hpp"
#include "test/unit/rtree_in_memory.hpp"

namespace geoshard::rtree_join {
namespace {

using PartBoxes = std::vector<std::vector<Box>>;
using IdPairs = std::multiset<std::pair<int64_t, int64_t>>;

/// Part i is a band of longitudes. A few boxes are empty, and a few are vast.
PartBoxes banded_boxes(uint64_t seed, const std::vector<size_t>& sizes) {
  std::mt19937_64 random(seed);
  std::uniform_real_distribution<double> unit;
  PartBoxes parts;
  for (const size_t size : sizes) {
    const double width = 360.0 / static_cast<double>(sizes.size());
    const double west = -180 + width * static_cast<double>(parts.size());
    for (auto& boxes = parts.emplace_back(); boxes.size() < size;) {
      const double x = west + width * unit(random);
      const double y = -90 + 180 * unit(random);
      const double side = random() % 200 == 0 ? 60 : 2 * unit(random);
      boxes.push_back(random() % 100 == 0 ? Box()
                                          : Box::around(x, y, x + side, std::min(90.0, y + side)));
    }
  }
  return parts;
}

IdPairs by_brute_force(const PartBoxes& anchor, const PartBoxes& partner, const Reach& reach) {
  std::vector<Box> others;
  std::vector<SphereBounds> footprints;
  for (const auto& boxes : partner) others.insert(others.end(), boxes.begin(), boxes.end());
  for (const Box& box : others) footprints.push_back(footprint(box, reach.on_sphere));
  IdPairs pairs;
  int64_t id = 0;
  for (const auto& boxes : anchor) {
    for (const Box& box : boxes) {
      const SphereBounds near = reach.around(box);
      ++id;
      for (size_t i = 0; i < others.size(); ++i) {
        const bool are_empty = box.is_empty() && others[i].is_empty();
        if (are_empty ? reach.joins_empties : near.meets(footprints[i])) pairs.emplace(id, i + 1);
      }
    }
  }
  return pairs;
}

CandidateList list_of(const std::vector<Candidate>& pairs) {
  return [&pairs](const CandidateVisitor& visit) {
    for (size_t i = 0; i < pairs.size(); i += 1000) {
      visit(Candidates(pairs).subspan(i, std::min<size_t>(1000, pairs.size() - i)));
    }
  };
}

/// A whole join among invented nodes.
struct Rehearsal {
  Rehearsal(const PartBoxes& anchor_boxes, const PartBoxes& partner_boxes, size_t workers)
      : anchor(rtree::tree_in_memory(anchor_boxes)), partner(rtree::tree_in_memory(partner_boxes)) {
    for (size_t i = 0; i < workers; ++i) request.nodes.push_back(static_cast<NodeId>(i + 1));
    const auto place = [&](const PartBoxes& parts, Side& side) {
      for (const auto& boxes : parts) {
        const size_t i = side.parts.size();
        side.parts.push_back(
            {static_cast<int64_t>(i), std::ssize(boxes), static_cast<Worker>(i % workers)});
      }
    };
    place(anchor_boxes, request.anchor);
    place(partner_boxes, request.partner);
  }

  /// Returns each worker's list.
  std::vector<std::vector<Candidate>> run() {
    const Request sent = Request::decode(request.encode());
    const size_t workers = sent.nodes.size();
    auto tasks = create_filter_tasks(anchor, partner, sent);
    assign_filter_tasks(tasks, workers);
    std::vector<std::vector<Candidate>> lists(workers);
    const auto add_to = [](std::vector<Candidate>& list, Candidates pairs) {
      list.insert(list.end(), pairs.begin(), pairs.end());
    };
    const WorkerSink to_worker = [&](Worker worker, Candidates pairs) {
      add_to(lists[worker], pairs);
    };
    std::vector<Candidate> central;
    loads.assign(workers, 0);
    for (Worker worker = 0; worker < workers; ++worker) {
      std::vector<Candidate> found;
      Traversal traversal(anchor, partner, sent.reach, [&](auto pairs) { add_to(found, pairs); });
      for (const FilterTask& task : tasks) {
        if (task.worker == worker) traversal.run(task.anchor, task.partner);
      }
      const auto placed = place_found(sent, worker, list_of(found), to_worker,
                                      [&](auto pairs) { add_to(central, pairs); });
      for (size_t i = 0; i < workers; ++i) loads[i] += placed[i];
    }
    planned_centrally = central.size();
    loads = place_centrally(sent, loads, list_of(central), to_worker);
    return lists;
  }

  rtree::Tree anchor;
  rtree::Tree partner;
  Request request;
  std::vector<double> loads;
  size_t planned_centrally = 0;
};

IdPairs pairs_in(const std::vector<std::vector<Candidate>>& lists) {
  IdPairs pairs;
  for (const auto& list : lists) {
    for (const Candidate& pair : list) {
      if (!pair.is_loan()) pairs.emplace(pair.anchor.row_id(), pair.partner.row_id());
    }
  }
  return pairs;
}

TEST(RTreeJoin, FindsEachCandidateOnceWhateverTheHeights) {
  const std::vector<std::vector<size_t>> shapes{{}, {0}, {1}, {900, 0, 7, 300}, {40, 40}};
  const Reach reaches[] = {{}, {.joins_empties = true}, {.distance = 3}, {true, 0.05}};
  int round = 0;
  for (const auto& anchor_sizes : shapes) {
    for (const auto& partner_sizes : shapes) {
      for (const Reach& reach : reaches) {
        SCOPED_TRACE(++round);
        const PartBoxes anchor = banded_boxes(round, anchor_sizes);
        const PartBoxes partner = banded_boxes(round + 1000, partner_sizes);
        Rehearsal join(anchor, partner, 1 + round % 5);
        join.request.reach = reach;
        join.request.heuristic = round % 7;
        join.request.splits_rows = round % 3 != 0;
        EXPECT_EQ(pairs_in(join.run()), by_brute_force(anchor, partner, reach));
      }
    }
  }
}

TEST(RTreeJoin, APreservedRowHasOneWorkerAndItsHomeKnows) {
  PartBoxes anchor = banded_boxes(1, {300, 300, 300});
  anchor[0].push_back(Box::everything());  // its pairs come in several pieces
  const PartBoxes partner = banded_boxes(2, {9000});
  for (int heuristic = 0; heuristic <= kLastHeuristic; ++heuristic) {
    Rehearsal join(anchor, partner, 3);
    join.request.heuristic = heuristic;
    join.request.anchor.is_preserved = true;
    std::set<std::pair<int64_t, Worker>> owners;
    std::set<int64_t> rows;
    std::set<int64_t> away;
    std::set<int64_t> lent;
    const auto lists = join.run();
    for (Worker worker = 0; worker < lists.size(); ++worker) {
      for (const Candidate& pair : lists[worker]) {
        const bool is_at_home = join.request.anchor.home_of(pair.anchor) == worker;
        if (pair.is_loan()) {
          EXPECT_TRUE(is_at_home && lent.insert(pair.anchor.row_id()).second);
          continue;
        }
        owners.emplace(pair.anchor.row_id(), worker);
        rows.insert(pair.anchor.row_id());
        if (!is_at_home) away.insert(pair.anchor.row_id());
      }
    }
    EXPECT_EQ(owners.size(), rows.size());
    EXPECT_EQ(lent, away);
    EXPECT_FALSE(away.empty());
  }
}

TEST(RTreeJoin, TheMasterPlansItsShareAndLevelsTheLoads) {
  Rehearsal join(banded_boxes(3, {2600, 2000, 2000, 1400}), banded_boxes(4, {900, 900, 900}), 4);
  join.request.reach.distance = 2;
  join.request.splits_rows = true;
  const double shares[] = {0, 1, 1, 0.5, 0.5, 0.25, 0.25};
  for (int heuristic = 0; heuristic <= kLastHeuristic; ++heuristic) {
    SCOPED_TRACE(heuristic);
    join.request.heuristic = heuristic;
    const auto lists = join.run();
    const double planned =
        static_cast<double>(join.planned_centrally) / static_cast<double>(pairs_in(lists).size());
    EXPECT_GE(planned, shares[heuristic] - 0.02);
    EXPECT_LE(planned, shares[heuristic] * 1.5);
    for (Worker worker = 0; worker < lists.size(); ++worker) {
      EXPECT_DOUBLE_EQ(join.loads[worker], refinement_cost(lists[worker], worker, join.request));
    }
    if (heuristic > 0) {
      EXPECT_LE(load_spread(join.loads), 0.1);
    }
  }
  join.request.is_anchor_pinned = true;
  join.run();
  EXPECT_GT(load_spread(join.loads), 0.2);
}

TEST(RTreeJoin, FilterTasksAreSplitAndBalanced) {
  Rehearsal join(banded_boxes(5, {9000}), banded_boxes(6, {4000}), 14);
  join.request.splits_rows = true;
  auto tasks = create_filter_tasks(join.anchor, join.partner, join.request);
  assign_filter_tasks(tasks, 14);
  std::vector<double> loads(14);
  for (const FilterTask& task : tasks) loads[task.worker] += task.cost;
  EXPECT_LT(load_spread(loads), 0.01);

  const uint64_t checksum = checksum_of(tasks);
  tasks[0].worker ^= 1;
  EXPECT_NE(checksum_of(tasks), checksum);
}

TEST(RTreeJoin, TheEstimateIsOfTheRightSize) {
  for (const double distance : {0.0, 2.0, 30.0}) {
    Rehearsal join(banded_boxes(7, {1500, 1500}), banded_boxes(8, {1000}), 2);
    join.request.reach.distance = distance;
    const Estimate estimate =
        Estimate::decode(estimate_candidates(join.anchor, join.partner, join.request).encode());
    size_t pairs = 0;
    for (const auto& list : join.run()) pairs += list.size();
    EXPECT_GT(estimate.pairs, 0.5 * static_cast<double>(pairs));
    EXPECT_LT(estimate.pairs, 2.0 * static_cast<double>(pairs));
  }
}

TEST(RTreeJoin, FewRowsAreLookedUpAndManyAreScanned) {
  const Side side{.parts = {{11, 100, 0}, {12, 100, 0}, {13, 100, 1}}};
  RowList rows(side);
  for (const uint64_t id : {5, 9, 5}) rows.add({1, id});
  for (uint64_t id = 200; id < 250; ++id) rows.add({2, id});

  const Holding few = rows.holding(0, {}, false);
  EXPECT_EQ(few.storage, std::vector<int64_t>{12});
  EXPECT_EQ(few.conditions, std::vector<std::string>{"geoshard_row_id = ANY ('{5,9}'::bigint[])"});
  const Holding many = rows.holding(1, {}, false);
  EXPECT_TRUE(many.selection.filter.starts_with("geoshard_node.is_listed("));
  EXPECT_EQ(many.expected_rows, 50);
  const Holding others = rows.holding(0, {}, true);
  EXPECT_EQ(others.storage, (std::vector<int64_t>{11, 12}));
  EXPECT_TRUE(others.selection.filter.starts_with("NOT "));
}

}  // namespace
}  // namespace geoshard::rtree_join
