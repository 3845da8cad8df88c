#include "extension/core/hilbert.hpp"

#include <algorithm>

#include "extension/core/interrupt.hpp"

namespace geoshard {
namespace {

// Keys are short, so that two passes of a radix sort order them. Crowded cells are sorted again
// over their own extent, which adapts the resolution to the data.
constexpr int kOrder = 11;
constexpr size_t kDigits = size_t{1} << kOrder;
constexpr size_t kRadixSortMinimum = 192;

/// An entry is a key above an ordinal.
uint32_t key_of(uint64_t entry) { return static_cast<uint32_t>(entry >> 32); }
uint32_t ordinal_of(uint64_t entry) { return static_cast<uint32_t>(entry); }

void sort_by_digit(std::span<const uint64_t> from, uint64_t* to, int shift) {
  std::array<uint32_t, kDigits> starts{};
  for (const uint64_t entry : from) ++starts[entry >> shift & (kDigits - 1)];
  uint32_t total = 0;
  for (uint32_t& start : starts) {
    total += start;
    start = total - start;
  }
  for (const uint64_t entry : from) to[starts[entry >> shift & (kDigits - 1)]++] = entry;
}

void sort_entries(std::span<const Box> boxes, std::span<uint64_t> entries, uint64_t* scratch,
                  size_t grain) {
  Box centres;
  for (const uint64_t entry : entries) {
    const Box& box = boxes[ordinal_of(entry)];
    const float x = box.xmin / 2 + box.xmax / 2;
    const float y = box.ymin / 2 + box.ymax / 2;
    centres.add({x, y, x, y});
  }
  if (centres.width() == 0 && centres.height() == 0) return;

  const HilbertCurve curve(centres, kOrder);
  for (uint64_t& entry : entries) {
    entry = curve.key(boxes[ordinal_of(entry)]) << 32 | ordinal_of(entry);
  }
  if (entries.size() < kRadixSortMinimum) {
    std::sort(entries.begin(), entries.end());
    return;
  }
  check_interrupts();
  sort_by_digit(entries, scratch, 32);
  sort_by_digit({scratch, entries.size()}, entries.data(), 32 + kOrder);

  for (size_t first = 0, end = 0; first < entries.size(); first = end) {
    while (end < entries.size() && key_of(entries[end]) == key_of(entries[first])) ++end;
    if (end - first > grain && end - first < entries.size()) {
      sort_entries(boxes, entries.subspan(first, end - first), scratch, grain);
    }
  }
}

}  // namespace

std::vector<uint32_t> spatial_order(std::span<const Box> boxes, size_t grain) {
  std::vector<uint64_t> entries;
  entries.reserve(boxes.size());
  for (size_t i = 0; i < boxes.size(); ++i) {
    if (!boxes[i].is_empty()) entries.push_back(i);
  }
  if (entries.size() > grain) {
    std::vector<uint64_t> scratch(entries.size());
    sort_entries(boxes, entries, scratch.data(), grain);
  }
  std::vector<uint32_t> ordinals(entries.size());
  std::transform(entries.begin(), entries.end(), ordinals.begin(), ordinal_of);
  return ordinals;
}

bool is_spatially_ordered(std::span<const Box> boxes) {
  // Along a space-filling curve, the groups of a run tile it. In random order, each spans it.
  constexpr size_t kGroup = 16;
  constexpr size_t kRun = kGroup * kGroup;
  constexpr size_t kMostRunsTried = 16;
  const auto squared_diagonal = [](const Box& box) {
    return box.is_empty() ? 0 : box.width() * box.width() + box.height() * box.height();
  };
  const size_t runs = std::min(boxes.size() / kRun, kMostRunsTried);
  size_t orderly_runs = 0;
  for (size_t run = 0; run < runs; ++run) {
    const Box* next = &boxes[boxes.size() / runs * run];
    Box run_bounds;
    double groups = 0;
    for (size_t group = 0; group < kGroup; ++group) {
      Box bounds;
      for (size_t i = 0; i < kGroup; ++i, ++next) {
        if (!next->is_empty()) bounds.add({next->xmin, next->ymin, next->xmin, next->ymin});
      }
      groups += squared_diagonal(bounds);
      run_bounds.add(bounds);
    }
    orderly_runs += static_cast<size_t>(groups <= 2.5 * squared_diagonal(run_bounds));
  }
  return runs > 0 && orderly_runs * 8 >= runs * 7;
}

}  // namespace geoshard
