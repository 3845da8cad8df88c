// Zhou, Zhu and Zhang, "Spatial Data Dynamic Balancing Distribution Method Based on the Minimum
// Spatial Proximity for Parallel Spatial Database".

#include <algorithm>
#include <cmath>
#include <set>

#include "extension/core/balance/site.hpp"

namespace geoshard {
namespace {

/// How many of the nodes on the other side of the mean are considered for each move.
constexpr size_t kPartners = 4;
/// Moving this share of a fragment needlessly is better than making a sliver of it.
constexpr double kSliver = 1.0 / 32;
/// A cut falls between rows, so we aim this share of the threshold inside it.
constexpr double kMargin = 0.02;

/// A pair of nodes, and how much should pass between them.
struct Transfer {
  Site* source;
  Site* target;
  /// Up to here, all that moves is part of the least that must.
  double useful;
  /// Beyond this, one of them would leave the band on its other side.
  double harmless;

  /// Any less than this brings the two closer.
  [[nodiscard]] double gap() const { return (source->volume - target->volume) * (1 - 1e-9); }
};

class Balancer {
 public:
  Balancer(std::span<const Parcel> parcels, std::span<const NodeId> nodes, double threshold)
      : sites_(parcels, nodes), mean_(sites_.mean()), tolerated_(threshold * mean_) {
    double rows = 1;
    for (const Parcel& parcel : parcels) rows += static_cast<double>(parcel.rows);
    aim_ = tolerated_ - std::clamp(sites_.total() / rows, kMargin * tolerated_, tolerated_ / 2);
  }

  std::vector<Move> plan() && {
    while (Site* worst = worst_site()) {
      const std::vector<Transfer> transfers = transfers_for(*worst);
      if (!move_whole(transfers) && !move_part(transfers)) stuck_.insert(worst);
    }
    return std::move(sites_).moves();
  }

 private:
  [[nodiscard]] double distance(const Site& site) const { return std::abs(site.volume - mean_); }

  /// What the site must give or take.
  [[nodiscard]] double need(const Site& site) const {
    return distance(site) < tolerated_ || stuck_.contains(&site) ? 0 : distance(site) - aim_;
  }

  Site* worst_site() {
    Site* worst = nullptr;
    for (Site& site : sites_.all()) {
      if (need(site) > 0 && (worst == nullptr || need(site) > need(*worst))) worst = &site;
    }
    return worst;
  }

  /// The least that must move is the greater of all that must be given and all that must be taken.
  /// The nodes of the other side may between them exceed their needs by the difference.
  std::vector<Transfer> transfers_for(Site& worst) {
    const bool gives = worst.volume > mean_;
    double surplus = 0;
    std::vector<Site*> partners;
    for (Site& site : sites_.all()) {
      surplus += site.volume > mean_ ? need(site) : -need(site);
      if (gives ? site.volume < mean_ : site.volume > mean_ && !site.movable.empty()) {
        partners.push_back(&site);
      }
    }
    const auto end = partners.begin() + std::min<ptrdiff_t>(kPartners, std::ssize(partners));
    std::partial_sort(partners.begin(), end, partners.end(), [&](const Site* a, const Site* b) {
      return distance(*a) != distance(*b) ? distance(*a) > distance(*b) : a < b;
    });

    std::vector<Transfer> transfers;
    for (Site* partner : std::span(partners.begin(), end)) {
      Site* source = gives ? &worst : partner;
      Site* target = gives ? partner : &worst;
      const double to_mean = std::min(distance(*source), distance(*target));
      const double useful = std::min({need(*source) + std::max(0.0, -surplus),
                                      need(*target) + std::max(0.0, surplus), to_mean});
      if (useful > 0) transfers.push_back({source, target, useful, to_mean + aim_});
    }
    std::stable_sort(transfers.begin(), transfers.end(),
                     [](const Transfer& a, const Transfer& b) { return a.useful > b.useful; });
    return transfers;
  }

  /// The candidates are the fragments that fit, and are at least half as large as the best fit.
  bool move_whole(const std::vector<Transfer>& transfers) {
    Parcel* best = nullptr;
    const Transfer* way = nullptr;
    double least = INFINITY;
    for (const Transfer& transfer : transfers) {
      const double most =
          std::min({transfer.useful / (1 - kSliver), transfer.harmless, transfer.gap()});
      const std::vector<Parcel*>& movable = transfer.source->movable;
      auto next = std::partition_point(movable.begin(), movable.end(),
                                       [&](const Parcel* each) { return each->volume <= most; });
      if (next == movable.begin()) continue;
      const double too_small = next[-1]->volume / 2;
      for (; least > 0 && next != movable.begin() && next[-1]->volume > too_small; --next) {
        const double proximity = sites_.proximity(*next[-1], *transfer.target, least);
        if (proximity >= least) continue;
        least = proximity;
        best = next[-1];
        way = &transfer;
      }
    }
    if (best != nullptr) sites_.move(*best, *way->source, *way->target);
    return best != nullptr;
  }

  bool move_part(const std::vector<Transfer>& transfers) {
    for (const bool may_overshoot : {false, true}) {
      for (const Transfer& transfer : transfers) {
        const double most =
            may_overshoot ? transfer.gap() : std::min(transfer.harmless, transfer.gap());
        if (cut_largest(transfer, most)) return true;
      }
    }
    return false;
  }

  /// Of the fragments whose rows are no larger than `most`.
  bool cut_largest(const Transfer& transfer, double most) {
    const std::vector<Parcel*>& movable = transfer.source->movable;
    const auto found = std::find_if(movable.rbegin(), movable.rend(), [&](const Parcel* each) {
      return each->volume > 0 && volume_per_row(*each) <= most;
    });
    if (found == movable.rend()) return false;
    Parcel& parcel = **found;
    const double row = volume_per_row(parcel);
    const double wanted = std::max(transfer.useful, parcel.volume * kSliver);
    const double rows = std::min(std::ceil(wanted / row), std::floor(most / row));
    if (rows < static_cast<double>(parcel.rows)) {
      sites_.move_rows(parcel, static_cast<int64_t>(rows), *transfer.source, *transfer.target);
    } else {
      sites_.move(parcel, *transfer.source, *transfer.target);
    }
    return true;
  }

  Sites sites_;
  double mean_;
  /// Both are distances from the mean.
  double tolerated_;
  double aim_;
  std::set<const Site*> stuck_;
};

}  // namespace

double skew(std::span<const Parcel> parcels, std::span<const NodeId> nodes) {
  Sites sites(parcels, nodes);
  if (!(sites.total() > 0)) return 0;
  double farthest = 0;
  for (const Site& site : sites.all()) {
    farthest = std::max(farthest, std::abs(site.volume - sites.mean()));
  }
  return farthest / sites.mean();
}

std::vector<Move> plan_rebalance(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                                 double threshold) {
  if (skew(parcels, nodes) < threshold) return {};
  return Balancer(parcels, nodes, threshold).plan();
}

}  // namespace geoshard
