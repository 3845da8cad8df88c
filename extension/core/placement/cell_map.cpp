#include "extension/core/placement/cell_map.hpp"

#include <algorithm>
#include <iterator>

#include "extension/core/interrupt.hpp"
#include "extension/core/sphere/bounds.hpp"
#include "extension/core/sphere/spheroid.hpp"

namespace geoshard {

size_t CellMap::home(const Position& position) const {
  return std::upper_bound(starts_.begin(), starts_.end(), position) - starts_.begin() - 1;
}

void CellMap::add_touched(const Box& box, std::vector<size_t>& ranges) const {
  for (std::optional<int64_t> key = keys_.next_key(box, 0); key;) {
    size_t range = home({*key, 1});
    do {
      ranges.push_back(range++);
    } while (range < starts_.size() && starts_[range].key == *key);
    if (range == starts_.size()) return;
    key = keys_.next_key(box, starts_[range].key);
  }
}

std::vector<size_t> CellMap::touched(const Box& coordinates, bool on_sphere) const {
  std::vector<size_t> ranges;
  if (on_sphere && !coordinates.is_empty()) {
    // What angle_covering gives for no distance, on every spheroid.
    for (const Box& part : sphere_bounds(coordinates, kAngularTolerance)) add_touched(part, ranges);
    std::sort(ranges.begin(), ranges.end());
  } else {
    add_touched(coordinates, ranges);
  }
  ranges.erase(std::unique(ranges.begin(), ranges.end()), ranges.end());
  return ranges;
}

void CellMap::mark(const Cover& cover, bool on_sphere, std::vector<bool>& ranges) const {
  check_interrupts();
  const auto mark_box = [&](const Box& box) {
    for (const size_t range : touched(box, on_sphere)) ranges[range] = true;
  };
  std::for_each(cover.boxes.begin(), cover.boxes.end(), mark_box);
  if (cover.has_empty) mark_box({});
}

CellMap CellMap::divided(const std::vector<Position>& cuts) const {
  std::vector<Position> starts;
  std::merge(starts_.begin(), starts_.end(), cuts.begin(), cuts.end(), std::back_inserter(starts));
  return {keys_, std::move(starts)};
}

}  // namespace geoshard
