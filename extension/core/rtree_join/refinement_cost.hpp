#pragma once

#include <algorithm>

#include "extension/core/rtree_join/request.hpp"

namespace geoshard::rtree_join {

/// Equation 1 of Mutenda and Kitsuregawa, in about nanoseconds: each vertex of both rows is read
/// and tested, and sent too if the row lives elsewhere.
///
/// Their test is a nested loop. Our kernels index a large geometry, and touch only the part of it
/// near a small one, so it counts for no more than a multiple of the other.
inline double refinement_cost(const Candidate& pair, bool is_anchor_remote,
                              bool is_partner_remote) {
  constexpr double kRead = 2;
  constexpr double kTest = 3;
  constexpr double kSend = 1;
  constexpr double kVerticesPerRow = 8;  // what a row costs apart from its vertices
  constexpr double kMostTimesOther = 8;
  const auto cost = [](double own, double other, bool is_remote) {
    return (kVerticesPerRow + std::min(own, kMostTimesOther * other)) *
           (kRead + kTest + (is_remote ? kSend : 0));
  };
  return cost(pair.anchor_vertices, pair.partner_vertices, is_anchor_remote) +
         cost(pair.partner_vertices, pair.anchor_vertices, is_partner_remote);
}

inline double refinement_cost(Candidates pairs, Worker worker, const Request& request) {
  const auto is_remote = [&](Worker home) { return home != worker && home != kEveryWorker; };
  double sum = 0;
  for (const Candidate& pair : pairs) {
    if (pair.is_loan()) continue;
    sum += refinement_cost(pair, is_remote(request.anchor.home_of(pair.anchor)),
                           is_remote(request.partner.home_of(pair.partner)));
  }
  return sum;
}

}  // namespace geoshard::rtree_join
