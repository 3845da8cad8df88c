// Plans that deal out given fragments: those of a node that leaves, and those that have grown.

#include <algorithm>
#include <cmath>
#include <map>

#include "extension/core/balance/site.hpp"

namespace geoshard {
namespace {

/// A fragment of a leaving node stays whole unless it would lift every node this far above level.
constexpr double kDrainTolerance = 0.05;

/// The volume to which `amount` would raise the lightest of the nodes.
double level_after(std::vector<double> volumes, double amount) {
  std::sort(volumes.begin(), volumes.end());
  double filled = 0;
  for (const double volume : volumes) {
    if (filled > 0 && amount / filled <= volume) break;
    amount += volume;
    ++filled;
  }
  return amount / filled;
}

Site& lightest(const std::vector<Site*>& sites) {
  return **std::min_element(sites.begin(), sites.end(),
                            [](const Site* a, const Site* b) { return a->volume < b->volume; });
}

int64_t rows_in(double volume, const Parcel& parcel) {
  return std::max<int64_t>(1, std::llround(volume / volume_per_row(parcel)));
}

/// Null if it would lift every one above `most`.
Site* least_proximate(Sites& sites, const std::vector<Site*>& targets, const Parcel& parcel,
                      double most) {
  Site* best = nullptr;
  double least = INFINITY;
  for (Site* target : targets) {
    if (target->volume + parcel.volume > most) continue;
    const double proximity = sites.proximity(parcel, *target, least);
    if (proximity >= least) continue;
    least = proximity;
    best = target;
  }
  return best;
}

}  // namespace

std::vector<Move> plan_drain(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                             NodeId leaving) {
  Sites sites(parcels, nodes);
  Site& source = sites.all()[std::find(nodes.begin(), nodes.end(), leaving) - nodes.begin()];
  std::vector<Site*> targets;
  std::vector<double> volumes;
  for (Site& site : sites.all()) {
    if (&site == &source) continue;
    targets.push_back(&site);
    volumes.push_back(site.volume);
  }
  const double level = level_after(volumes, source.volume);

  for (size_t turn = 0; !source.movable.empty(); ++turn) {
    Parcel& parcel = *source.movable.back();
    if (parcel.volume == 0) {
      sites.move(parcel, source, *targets[turn % targets.size()]);
    } else if (Site* site =
                   least_proximate(sites, targets, parcel, level * (1 + kDrainTolerance))) {
      sites.move(parcel, source, *site);
    } else {
      Site& target = lightest(targets);
      const int64_t rows = rows_in(level - target.volume, parcel);
      rows < parcel.rows ? sites.move_rows(parcel, rows, source, target)
                         : sites.move(parcel, source, target);
    }
  }
  return std::move(sites).moves();
}

std::vector<Move> plan_splits(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                              double limit) {
  std::map<NodeId, double> volumes;
  for (const NodeId node : nodes) volumes[node] = 0;
  std::vector<Parcel> outgrown;
  double amount = 0;
  for (const Parcel& parcel : parcels) {
    if (!volumes.contains(parcel.node)) continue;
    const bool is_outgrown = parcel.volume > limit && parcel.rows > 1;
    if (is_outgrown) outgrown.push_back(parcel);
    (is_outgrown ? amount : volumes[parcel.node]) += parcel.volume;
  }
  if (outgrown.empty()) return {};
  std::vector<double> others;
  for (const auto& [node, volume] : volumes) others.push_back(volume);
  const double level = level_after(others, amount);

  // Each piece goes to the node that is lightest by then, so neighbours land on different nodes.
  std::vector<Move> moves;
  for (Parcel& parcel : outgrown) {
    while (parcel.rows > 0) {
      auto& [node, volume] =
          *std::min_element(volumes.begin(), volumes.end(),
                            [](const auto& a, const auto& b) { return a.second < b.second; });
      const double room = std::max(level - volume, limit / 16);
      const double wanted = room / std::max(1.0, std::round(room / (limit / 2)));
      const bool is_last = parcel.volume < wanted + limit / 16;
      const int64_t rows = is_last ? parcel.rows : std::min(rows_in(wanted, parcel), parcel.rows);
      const double piece = volume_per_row(parcel) * static_cast<double>(rows);
      moves.push_back({parcel.fragment, parcel.node, node, piece, rows < parcel.rows});
      volume += piece;
      parcel.volume -= piece;
      parcel.rows -= rows;
    }
  }
  return moves;
}

std::vector<Reshaping> reshapings_of(std::span<const Move> moves, std::span<const Parcel> parcels) {
  std::map<FragmentId, double> volumes;
  for (const Parcel& parcel : parcels) volumes[parcel.fragment] = parcel.volume;
  std::vector<Reshaping> changes;
  std::map<FragmentId, size_t> numbers;
  for (const Move& move : moves) {
    const auto [number, is_new] = numbers.try_emplace(move.fragment, changes.size());
    if (is_new) changes.push_back({move.fragment, {{move.source, volumes.at(move.fragment)}}});
    std::vector<Reshaping::Piece>& pieces = changes[number->second].pieces;
    if (move.splits) {
      // Each is cut from the end of what is left.
      pieces.front().volume -= move.volume;
      pieces.insert(pieces.begin() + 1, {move.target, move.volume});
    } else {
      pieces.front().node = move.target;
    }
  }
  return changes;
}

}  // namespace geoshard
