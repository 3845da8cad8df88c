#include "extension/core/space_splitter.hpp"

#include <algorithm>

namespace geoshard {

SpaceSplitter::SpaceSplitter(std::vector<Box> sample, uint32_t regions)
    : cuts_(size_t{regions} * kCellsPerRegion) {
  split(sample, 0, static_cast<uint32_t>(cuts_.size()));
}

SpaceSplitter::Position SpaceSplitter::position(const Box& box, bool across_x) {
  return across_x ? Position{box.centre_x(), box.centre_y()}
                  : Position{box.centre_y(), box.centre_x()};
}

uint32_t SpaceSplitter::middle(uint32_t first, uint32_t end) {
  const uint32_t half = (end - first) / 2;
  return first + (half < kCellsPerRegion ? half : half - half % kCellsPerRegion);
}

void SpaceSplitter::split(std::span<Box> sample, uint32_t first, uint32_t end) {
  if (end - first < 2 || sample.empty()) return;
  Box centres;
  for (const Box& box : sample) {
    centres.add(Box::around(box.centre_x(), box.centre_y(), box.centre_x(), box.centre_y()));
  }
  const bool across_x = centres.width() >= centres.height();
  const uint32_t cut = middle(first, end);
  const size_t before = sample.size() * (cut - first) / (end - first);
  std::nth_element(
      sample.data(), sample.data() + before, sample.data() + sample.size(),
      [&](const Box& a, const Box& b) { return position(a, across_x) < position(b, across_x); });
  cuts_[cut] = {position(sample[before], across_x), across_x};
  split(sample.first(before), first, cut);
  split(sample.subspan(before), cut, end);
}

uint32_t SpaceSplitter::cell_of(const Box& box) const {
  uint32_t first = 0;
  for (auto end = static_cast<uint32_t>(cuts_.size()); end - first > 1;) {
    const uint32_t cut = middle(first, end);
    (position(box, cuts_[cut].across_x) < cuts_[cut].at ? end : first) = cut;
  }
  return first;
}

}  // namespace geoshard
