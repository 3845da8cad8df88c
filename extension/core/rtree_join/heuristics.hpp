#pragma once

// Where each candidate is refined: Mutenda and Kitsuregawa's dynamic load balancing.
//
//   Heuristic   Planned by the master   Its rule
//   0           none: a pair is refined where it was found
//   1, 2        all                     1, 2
//   3, 4        half                    1, 2
//   5, 6        a quarter               1, 2
//
// Under 3 to 6 the other pairs go to the home of the anchor's row. Rule 1 gives a pair to the home
// of both its rows if they have the same, and otherwise to the worker with the least load so far.
// Rule 2 gives it to the home of the anchor's row. After either, pairs move from heavy workers to
// light ones, if some load is more than a tenth from the mean.

#include <vector>

#include "extension/core/rtree_join/request.hpp"

namespace geoshard::rtree_join {

using WorkerSink = std::function<void(Worker, Candidates)>;

/// A node's part: passes on the candidates that it has found. Returns, by worker, the cost of those
/// that do not go to the master.
std::vector<double> place_found(const Request& request, Worker self, const CandidateList& found,
                                const WorkerSink& to_worker, const CandidateVisitor& to_master);

/// The master's part. `loads` is the sum of what the nodes returned; the result includes
/// `received`.
std::vector<double> place_centrally(const Request& request, std::vector<double> loads,
                                    const CandidateList& received, const WorkerSink& to_worker);

/// The largest distance of a load from the mean, as a share of the mean.
double load_spread(std::span<const double> loads);

}  // namespace geoshard::rtree_join
