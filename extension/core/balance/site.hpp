#pragma once

// The nodes as a plan leaves them, move by move.

#include <span>
#include <vector>

#include "extension/core/balance/balance.hpp"
#include "extension/core/balance/proximity.hpp"

namespace geoshard {

struct Site {
  NodeId node;
  double volume = 0;
  /// The parcels that may still leave, by ascending volume. Nothing moves twice.
  std::vector<Parcel*> movable;
  /// Of all that it has held. The list only grows, so a proximity to it can only rise.
  std::vector<Box> extents;

  struct KnownProximity {
    float value = 0;
    uint32_t extents_seen = 0;
  };
  /// By parcel; empty until the site is first considered as a target.
  std::vector<KnownProximity> proximities;
};

class Sites {
 public:
  Sites(std::span<const Parcel> parcels, std::span<const NodeId> nodes);
  Sites(const Sites&) = delete;
  Sites& operator=(const Sites&) = delete;

  [[nodiscard]] std::span<Site> all() { return sites_; }
  [[nodiscard]] double total() const { return total_; }
  [[nodiscard]] double mean() const { return total_ / static_cast<double>(sites_.size()); }

  /// The greatest proximity of the parcel to one of the site's, or any value from `enough` up.
  double proximity(const Parcel& parcel, Site& site, double enough);

  void move(Parcel& parcel, Site& source, Site& target);
  /// Cuts off fewer than all of the parcel's rows.
  void move_rows(Parcel& parcel, int64_t rows, Site& source, Site& target);

  std::vector<Move> moves() && { return std::move(moves_); }

 private:
  void record(const Move& move, const Box& extent, Site& source, Site& target);

  std::vector<Parcel> parcels_;
  std::vector<Site> sites_;
  Proximity proximity_;
  double total_ = 0;
  std::vector<Move> moves_;
};

inline double volume_per_row(const Parcel& parcel) {
  return parcel.volume / static_cast<double>(std::max<int64_t>(parcel.rows, 1));
}

}  // namespace geoshard
