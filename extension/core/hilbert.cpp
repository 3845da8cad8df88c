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

}  // namespace geoshard
