#include "extension/core/rtree_join/heuristics.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree_join/refinement_cost.hpp"

namespace geoshard::rtree_join {
namespace {

constexpr double kToleratedSpread = 0.1;
/// Pairs that move cost more and so raise the mean, for which this leaves room.
constexpr double kIntendedSpread = 0.03;
constexpr size_t kLongestPiece = 4096;

double central_share(const Request& request) {
  constexpr double kShares[kLastHeuristic + 1] = {0, 1, 1, 0.5, 0.5, 0.25, 0.25};
  return request.is_anchor_pinned ? 0 : kShares[request.heuristic];
}

/// What is placed as one: a pair, or all the pairs of an anchor row. A long one comes in pieces.
struct Unit {
  Candidates pairs;
  bool is_first_piece = true;
  bool is_last_piece = true;
};

template <class Visit>
void for_each_unit(const Request& request, const CandidateList& list, Visit visit) {
  std::vector<Candidate> piece;
  bool is_first_piece = true;
  const auto end_piece = [&](bool is_last) {
    visit(Unit{piece, std::exchange(is_first_piece, is_last), is_last});
    piece.clear();
  };
  list([&](Candidates batch) {
    check_interrupts();
    for (const Candidate& pair : batch) {
      if (request.splits_rows) {
        visit(Unit{{&pair, 1}});
        continue;
      }
      if (!piece.empty() && piece.back().anchor != pair.anchor) end_piece(true);
      if (piece.size() == kLongestPiece) end_piece(false);
      piece.push_back(pair);
    }
  });
  if (!piece.empty()) end_piece(true);
}

Worker home_of(const Unit& unit, const Request& request) {
  return request.anchor.home_of(unit.pairs[0].anchor);
}

/// The home of a preserved row returns it unless it hears that another worker will.
void hand_over(const Unit& unit, Worker worker, const Request& request, const WorkerSink& sink) {
  sink(worker, unit.pairs);
  if (request.anchor.is_preserved && unit.is_first_piece && worker != home_of(unit, request)) {
    const Candidate loan{.anchor = unit.pairs[0].anchor};
    sink(home_of(unit, request), {&loan, 1});
  }
}

/// How much of each home's load goes to the master. The paper does not say which pairs; we take
/// them from the top of the heaviest homes. The share grows if it would leave a home above the
/// mean, since the master could not level that.
std::vector<double> central_quotas(const Request& request, const CandidateList& found) {
  const double share = central_share(request);
  std::vector<double> quotas(request.nodes.size(), share == 1 ? HUGE_VAL : 0);
  if (share == 0 || share == 1) return quotas;

  std::vector<double> loads(quotas.size());
  for_each_unit(request, found, [&](const Unit& unit) {
    const Worker home = home_of(unit, request);
    loads[home] += refinement_cost(unit.pairs, home, request);
  });
  const double total = std::accumulate(loads.begin(), loads.end(), 0.0);
  double low = 0;
  double high = total / static_cast<double>(loads.size()) * (1 + kIntendedSpread);
  for (int step = 0; step < 40; ++step) {
    const double level = (low + high) / 2;
    for (size_t i = 0; i < quotas.size(); ++i) quotas[i] = std::max(0.0, loads[i] - level);
    (std::accumulate(quotas.begin(), quotas.end(), 0.0) > share * total ? low : high) = level;
  }
  return quotas;
}

Worker lightest(const std::vector<double>& loads) {
  return static_cast<Worker>(std::min_element(loads.begin(), loads.end()) - loads.begin());
}

/// Applies the rule, and shows each unit with its worker and its cost there. Returns the loads.
template <class Visit>
std::vector<double> apply_rule(const Request& request, std::vector<double> loads,
                               const CandidateList& received, Visit visit) {
  const bool is_first_rule = request.heuristic % 2 == 1;
  Worker worker = 0;
  for_each_unit(request, received, [&](const Unit& unit) {
    if (unit.is_first_piece) {
      worker = home_of(unit, request);
      const Worker other_home = request.partner.home_of(unit.pairs[0].partner);
      if (is_first_rule && other_home != worker && other_home != kEveryWorker) {
        worker = lightest(loads);
      }
    }
    const double cost = refinement_cost(unit.pairs, worker, request);
    loads[worker] += cost;
    visit(unit, worker, cost);
  });
  return loads;
}

/// Knows the loads that the rule leads to, and diverts units as they come by.
class Leveller {
 public:
  Leveller(const Request& request, std::vector<double> loads)
      : request_(request),
        loads_(std::move(loads)),
        total_(std::accumulate(loads_.begin(), loads_.end(), 0.0)),
        is_needed_(load_spread(loads_) > kToleratedSpread),
        target_(lightest(loads_)) {}

  Worker place(const Unit& unit, Worker worker, double cost) {
    const double mean = total_ / static_cast<double>(loads_.size());
    // The cost of a unit that comes in pieces is not known in time.
    if (!is_needed_ || loads_[worker] <= mean || !unit.is_first_piece || !unit.is_last_piece) {
      return worker;
    }
    // Filling one target at a time sends it neighbouring pairs, which share their rows.
    if (loads_[target_] >= mean * (1 - kIntendedSpread)) target_ = lightest(loads_);
    if (std::max(loads_[worker] - mean, mean - loads_[target_]) <= mean * kIntendedSpread) {
      return worker;
    }
    const double cost_there = refinement_cost(unit.pairs, target_, request_);
    if (loads_[target_] + cost_there >= loads_[worker]) return worker;
    loads_[worker] -= cost;
    loads_[target_] += cost_there;
    total_ += cost_there - cost;
    return target_;
  }

  [[nodiscard]] const std::vector<double>& loads() const { return loads_; }

 private:
  const Request& request_;
  std::vector<double> loads_;
  double total_;
  bool is_needed_;
  Worker target_;
};

}  // namespace

std::vector<double> place_found(const Request& request, Worker self, const CandidateList& found,
                                const WorkerSink& to_worker, const CandidateVisitor& to_master) {
  std::vector<double> quotas = central_quotas(request, found);
  std::vector<double> loads(request.nodes.size());
  const bool stays = request.heuristic == 0 && !request.is_anchor_pinned;
  bool is_central = false;
  for_each_unit(request, found, [&](const Unit& unit) {
    const Worker home = home_of(unit, request);
    if (unit.is_first_piece) is_central = quotas[home] > 0;
    if (is_central) {
      quotas[home] -= refinement_cost(unit.pairs, home, request);
      return to_master(unit.pairs);
    }
    const Worker worker = stays ? self : home;
    loads[worker] += refinement_cost(unit.pairs, worker, request);
    hand_over(unit, worker, request, to_worker);
  });
  return loads;
}

std::vector<double> place_centrally(const Request& request, std::vector<double> loads,
                                    const CandidateList& received, const WorkerSink& to_worker) {
  // The rule is applied twice, which spares remembering its choice for each pair.
  Leveller leveller(request, apply_rule(request, loads, received, [](auto&&...) {}));
  apply_rule(request, std::move(loads), received,
             [&](const Unit& unit, Worker worker, double cost) {
               hand_over(unit, leveller.place(unit, worker, cost), request, to_worker);
             });
  return leveller.loads();
}

double load_spread(std::span<const double> loads) {
  const double mean =
      std::accumulate(loads.begin(), loads.end(), 0.0) / static_cast<double>(loads.size());
  if (!(mean > 0)) return 0;
  const auto [least, most] = std::minmax_element(loads.begin(), loads.end());
  return std::max(*most - mean, mean - *least) / mean;
}

}  // namespace geoshard::rtree_join
