#include "extension/core/rtree_join/estimate.hpp"

#include <algorithm>
#include <numeric>
#include <random>

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree_join/refinement_cost.hpp"

namespace geoshard::rtree_join {
namespace {

constexpr uint64_t kSampleSize = 128;
/// A search follows only some of the branches of a level that has more than this.
constexpr size_t kWidestSearch = 32;

// Measured, in nanoseconds.
constexpr double kReadRow = 90;
constexpr double kReadByte = 0.5;
constexpr double kSendRow = 100;
constexpr double kSendByte = 1;
constexpr double kSkipRow = 50;
constexpr double kLookUpRow = 1500;
constexpr double kListRow = 60;
constexpr double kListPair = 300;
constexpr double kSpillPair = 1500;
constexpr double kPlanPair = 60;
constexpr double kPackRow = 400;
constexpr double kFilterRound = 2e6;
constexpr double kOpenPart = 60e3;
constexpr double kOperator = 2;

constexpr double kBytesPerVertex = 16;
constexpr double kWorkBytesPerPair = 48;
/// A load that is no further above the mean than this may be an accident of the sample.
constexpr double kSamplingError = 0.25;

class Sampler {
 public:
  Sampler(rtree::Tree& sampled, rtree::Tree& searched, const Reach& reach)
      : sampled_(sampled), searched_(searched), reach_(reach) {}

  /// Calls visit(row, other, weight) for candidates that stand for `weight` each.
  template <class Visit>
  Estimate::Paired run(Visit visit) {
    Estimate::Paired paired;
    const uint64_t rows = searched_.root().rows > 0 ? sampled_.root().rows : 0;
    const uint64_t count = std::min(rows, kSampleSize);
    for (uint64_t i = 0; i < count; ++i) {
      check_interrupts();
      const uint64_t first = i * rows / count;
      const uint64_t stratum = (i + 1) * rows / count - first;
      const rtree::Branch row = row_at(first + random_() % stratum);
      const auto weight = static_cast<double>(stratum);
      const auto found = search(reach_.around(row.box));
      for (const auto& [other, stands_for] : found) visit(row, other, weight * stands_for);
      if (found.empty()) continue;
      paired.rows += weight;
      paired.vertices += weight * static_cast<double>(row.vertices);
    }
    return paired;
  }

 private:
  using Weighted = std::vector<std::pair<rtree::Branch, double>>;

  rtree::Branch row_at(uint64_t position) {
    rtree::Branch branch = sampled_.root();
    for (std::vector<rtree::Branch> children; !branch.is_row(); children.clear()) {
      sampled_.children(branch, Box::everything(), children);
      size_t i = 0;
      while (i + 1 < children.size() && position >= children[i].rows)
        position -= children[i++].rows;
      branch = children.at(i);
    }
    return branch;
  }

  Weighted search(const SphereBounds& near) {
    Weighted rows;
    std::vector<rtree::Branch> children;
    for (Weighted level{{searched_.root(), 1}}; !level.empty();) {
      Weighted below;
      const size_t stride = (level.size() + kWidestSearch - 1) / kWidestSearch;
      for (size_t i = random_() % stride; i < level.size(); i += stride) {
        children.clear();
        searched_.children(level[i].first, reach_.on_sphere ? Box::everything() : *near.begin(),
                           children);
        for (const rtree::Branch& child : children) {
          if (!near.meets(footprint(child.box, reach_.on_sphere))) continue;
          (child.is_row() ? rows : below)
              .emplace_back(child, level[i].second * static_cast<double>(stride));
        }
      }
      level = std::move(below);
    }
    return rows;
  }

  rtree::Tree& sampled_;
  rtree::Tree& searched_;
  Reach reach_;
  std::mt19937_64 random_;  // seeded alike each time, so that the same trees give the same plan
};

double read_cost(const Volume& volume) { return volume.rows * kReadRow + volume.bytes * kReadByte; }
double send_cost(const Volume& volume) { return volume.rows * kSendRow + volume.bytes * kSendByte; }

Volume volume_of(const Estimate::Paired& paired, const Volume& whole, bool is_preserved) {
  if (is_preserved) return whole;
  return {paired.rows, std::min(whole.bytes, paired.vertices * kBytesPerVertex)};
}

double listing_cost(const Volume& needed, const Volume& whole) {
  return std::min(needed.rows * kLookUpRow, whole.rows * kSkipRow) + needed.rows * kListRow;
}

}  // namespace

Estimate estimate_candidates(rtree::Tree& anchor, rtree::Tree& partner, const Request& request) {
  const auto count = [&](Estimate& sum, const rtree::Branch& a, const rtree::Branch& p,
                         double weight) {
    const Candidate pair{.anchor_vertices = static_cast<uint32_t>(a.vertices),
                         .partner_vertices = static_cast<uint32_t>(p.vertices)};
    sum.pairs += weight;
    sum.loads[request.anchor.parts.at(a.part).home] += weight * refinement_cost(pair, false, false);
  };
  Estimate by_anchor{.loads = std::vector<double>(request.nodes.size())};
  Estimate by_partner = by_anchor;
  const auto anchor_rows =
      Sampler(anchor, partner, request.reach).run([&](auto& row, auto& other, double weight) {
        count(by_anchor, row, other, weight);
      });
  const auto partner_rows =
      Sampler(partner, anchor, request.reach).run([&](auto& row, auto& other, double weight) {
        count(by_partner, other, row, weight);
      });
  // A few rows with most of the pairs escape their own side's sample, but not the other's.
  Estimate estimate = by_anchor.pairs > by_partner.pairs ? by_anchor : by_partner;
  estimate.anchor = anchor_rows;
  estimate.partner = partner_rows;
  return estimate;
}

StrategyCosts strategy_costs(const JoinOutline& outline, const Estimate& estimate,
                             const Request& request) {
  const auto workers = static_cast<double>(request.nodes.size());
  const double total_load = std::accumulate(estimate.loads.begin(), estimate.loads.end(), 0.0);
  const double work =
      (total_load + estimate.pairs * outline.output_cost * kOperator) * outline.selectivity;
  const auto work_of = [&](size_t worker) {
    const double share = total_load > 0 ? estimate.loads[worker] / total_load : 0;
    return work * (share * workers > 1 + kSamplingError ? share : 1 / workers);
  };
  double sending = 0;
  for (const auto& reading : outline.readings) sending += send_cost(reading.fetched) / 2;
  double fragments = 0;
  for (size_t i = 0; i < outline.readings.size(); ++i) {
    const auto& [own, fetched] = outline.readings[i];
    fragments = std::max(fragments, read_cost(own) + read_cost(fetched) + send_cost(fetched) / 2 +
                                        sending / workers + work_of(i));
  }

  const Volume anchor = volume_of(estimate.anchor, outline.anchor, request.anchor.is_preserved);
  const Volume partner = volume_of(estimate.partner, outline.partner, request.partner.is_preserved);
  double moved_load = 0;
  for (const double load : estimate.loads) moved_load += std::max(0.0, load - total_load / workers);
  const double moved_share = total_load > 0 ? moved_load / total_load : 0;
  const bool spills =
      request.splits_rows && estimate.pairs / workers * kWorkBytesPerPair > outline.work_bytes;
  const double shared = listing_cost(anchor, outline.anchor) +
                        listing_cost(partner, outline.partner) + read_cost(anchor) +
                        send_cost(anchor) * moved_share +
                        (read_cost(partner) + send_cost(partner) * (1 - 1 / workers)) *
                            (request.partner.is_preserved ? workers : 1) +
                        estimate.pairs * (spills ? kSpillPair : kListPair) + work;
  const auto parts =
      static_cast<double>(request.anchor.parts.size() + request.partner.parts.size());
  const double rtree = kFilterRound + parts * kOpenPart + outline.stale_rows * kPackRow +
                       estimate.pairs * kPlanPair + shared / workers;
  return {fragments / 1e6, rtree / 1e6};
}

std::string Estimate::encode() const {
  std::string out;
  append_value(out, pairs);
  append_value(out, anchor);
  append_value(out, partner);
  for (const double load : loads) append_value(out, load);
  return out;
}

Estimate Estimate::decode(std::string_view bytes) {
  ByteReader reader(bytes, "estimate of a join");
  Estimate estimate{reader.read<double>(), reader.read<Paired>(), reader.read<Paired>()};
  while (!reader.at_end()) estimate.loads.push_back(reader.read<double>());
  return estimate;
}

}  // namespace geoshard::rtree_join
