#include "extension/core/balance/site.hpp"

#include <algorithm>
#include <map>

#include "extension/core/interrupt.hpp"

namespace geoshard {
namespace {

Box extent_of(std::span<const Parcel> parcels) {
  Box all;
  for (const Parcel& parcel : parcels) all.add(parcel.extent);
  return all;
}

bool is_smaller(const Parcel* a, const Parcel* b) {
  return a->volume != b->volume ? a->volume < b->volume : a->fragment < b->fragment;
}

auto place_in(Site& site, const Parcel& parcel) {
  return std::lower_bound(site.movable.begin(), site.movable.end(), &parcel, is_smaller);
}

}  // namespace

Sites::Sites(std::span<const Parcel> parcels, std::span<const NodeId> nodes)
    : parcels_(parcels.begin(), parcels.end()), proximity_(extent_of(parcels)) {
  std::map<NodeId, size_t> numbers;
  for (const NodeId node : nodes) {
    numbers[node] = sites_.size();
    sites_.push_back({node});
  }
  for (Parcel& parcel : parcels_) {
    const auto number = numbers.find(parcel.node);
    if (number == numbers.end()) continue;
    Site& site = sites_[number->second];
    site.volume += parcel.volume;
    site.movable.push_back(&parcel);
    site.extents.push_back(parcel.extent);
    total_ += parcel.volume;
  }
  for (Site& site : sites_) std::sort(site.movable.begin(), site.movable.end(), is_smaller);
}

double Sites::proximity(const Parcel& parcel, Site& site, double enough) {
  if (site.proximities.empty()) site.proximities.resize(parcels_.size());
  auto& [value, seen] = site.proximities[&parcel - parcels_.data()];
  for (; value < enough && seen < site.extents.size(); ++seen) {
    value = std::max(value, static_cast<float>(proximity_(parcel.extent, site.extents[seen])));
  }
  return value;
}

void Sites::move(Parcel& parcel, Site& source, Site& target) {
  source.movable.erase(place_in(source, parcel));
  record({parcel.fragment, source.node, target.node, parcel.volume, false}, parcel.extent, source,
         target);
}

void Sites::move_rows(Parcel& parcel, int64_t rows, Site& source, Site& target) {
  const double volume = volume_per_row(parcel) * static_cast<double>(rows);
  source.movable.erase(place_in(source, parcel));
  parcel.volume -= volume;
  parcel.rows -= rows;
  source.movable.insert(place_in(source, parcel), &parcel);
  record({parcel.fragment, source.node, target.node, volume, true}, parcel.extent, source, target);
}

void Sites::record(const Move& move, const Box& extent, Site& source, Site& target) {
  check_interrupts();
  source.volume -= move.volume;
  target.volume += move.volume;
  target.extents.push_back(extent);
  moves_.push_back(move);
}

}  // namespace geoshard
