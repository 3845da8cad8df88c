#include "proxy/rebalance/plans.hpp"

#include <algorithm>
#include <set>

namespace geoshard::proxy {
namespace {

/// Writers may unbalance a table as fast as it is put right.
constexpr int kMostPlans = 8;

class PlanFollower {
 public:
  PlanFollower(Stages& stages, const Scale& scale) : stages_(stages), scale_(scale) {
    progress_.shell = scale.shell;
  }

  /// Returns whether there is anything to do.
  bool plan(const Planner& planner) {
    stages_.run([&] {
      inventory_ = take_inventory(scale_);
      for (Parcel& parcel : inventory_.parcels) {
        if (indivisible_.contains(parcel.fragment)) parcel.rows = 1;
      }
      changes_ = reshapings_of(planner(inventory_.parcels), inventory_.parcels);
    });
    progress_.fragments_total = progress_.fragments_done + std::ssize(changes_);
    progress_.bytes_total = progress_.bytes_done;
    for (const Reshaping& change : changes_) progress_.bytes_total += bytes_moved(change);
    return !changes_.empty();
  }

  Reshaped carry_out() {
    for (const Reshaping& change : changes_) {
      progress_.fragment = change.fragment;
      progress_.source = progress_.target = parcel_of(change).node;
      for (const Reshaping::Piece& piece : change.pieces) {
        if (piece.node != progress_.source) progress_.target = piece.node;
      }
      const int64_t storage = inventory_.entries.at(change.fragment).storage;
      const Reshaped result = reshape(stages_, scale_, change, storage, progress_);
      if (result == Reshaped::kIndivisible) indivisible_.insert(change.fragment);
      if (result != Reshaped::kDone) return result;
      ++progress_.fragments_done;
      progress_.bytes_done += bytes_moved(change);
    }
    return Reshaped::kDone;
  }

 private:
  [[nodiscard]] const Parcel& parcel_of(const Reshaping& change) const {
    return *std::partition_point(
        inventory_.parcels.begin(), inventory_.parcels.end(),
        [&](const Parcel& parcel) { return parcel.fragment < change.fragment; });
  }

  [[nodiscard]] double bytes_moved(const Reshaping& change) const {
    const Parcel& parcel = parcel_of(change);
    double share = 0;
    for (const Reshaping::Piece& piece : change.pieces) {
      if (piece.node != parcel.node) share += parcel.volume > 0 ? piece.volume / parcel.volume : 1;
    }
    return share * inventory_.entries.at(change.fragment).group_bytes;
  }

  Stages& stages_;
  const Scale& scale_;
  Progress progress_;
  Inventory inventory_;
  std::vector<Reshaping> changes_;
  std::set<FragmentId> indivisible_;
};

}  // namespace

bool follow_plans(Stages& stages, const Scale& scale, const Planner& planner) {
  PlanFollower follower(stages, scale);
  for (int finished = 0; finished < kMostPlans && follower.plan(planner);) {
    const Reshaped result = follower.carry_out();
    if (result == Reshaped::kBusy) return false;
    if (result == Reshaped::kDone) ++finished;
  }
  return true;
}

}  // namespace geoshard::proxy
