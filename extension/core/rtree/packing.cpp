#include "extension/core/rtree/packing.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "extension/core/error.hpp"
#include "extension/core/interrupt.hpp"
#include "extension/core/rtree/float_order.hpp"

namespace geoshard::rtree {
namespace {

/// A rank above an ordinal.
uint64_t sort_key(double centre, uint32_t ordinal) {
  return uint64_t{rank_of(static_cast<float>(centre))} << 32 | ordinal;
}

/// By their ranks, a byte at a time. That is several times faster than comparing them.
void sort_keys(std::span<uint64_t> keys, std::span<uint64_t> scratch) {
  scratch = scratch.first(keys.size());
  for (int shift = 32; shift < 64; shift += 8) {
    check_interrupts();
    std::array<uint32_t, 256> starts{};
    for (const uint64_t key : keys) ++starts[key >> shift & 255];
    std::exclusive_scan(starts.begin(), starts.end(), starts.begin(), uint32_t{0});
    for (const uint64_t key : keys) scratch[starts[key >> shift & 255]++] = key;
    std::swap(keys, scratch);
  }
}

}  // namespace

Method method_named(std::string_view name) {
  if (name == "str") return Method::kStr;
  if (name == "tgs") return Method::kTgs;
  throw Error(sqlstate::kInvalidParameterValue,
              "unknown R-tree method \"" + std::string(name) + "\"")
      .with_hint("Use 'str' or 'tgs'.");
}

std::vector<uint32_t> str_order(std::span<const Box> boxes) {
  std::vector<uint64_t> keys(boxes.size());
  std::vector<uint64_t> scratch(boxes.size());
  for (uint32_t i = 0; i < boxes.size(); ++i) keys[i] = sort_key(boxes[i].centre_x(), i);
  sort_keys(keys, scratch);

  const double nodes = std::ceil(static_cast<double>(boxes.size()) / kFanOut);
  const size_t slice_size = static_cast<size_t>(std::ceil(std::sqrt(nodes))) * kFanOut;
  for (size_t first = 0; first < keys.size(); first += slice_size) {
    const auto slice = std::span(keys).subspan(first, std::min(slice_size, keys.size() - first));
    for (uint64_t& key : slice) {
      const auto ordinal = static_cast<uint32_t>(key);
      key = sort_key(boxes[ordinal].centre_y(), ordinal);
    }
    sort_keys(slice, scratch);
  }
  return {keys.begin(), keys.end()};
}

Branch stitch(std::vector<Branch> roots,
              const std::function<Entries(std::span<const Entries>)>& store) {
  std::erase_if(roots, [](const Branch& root) { return root.box.is_empty(); });
  while (roots.size() > 1) {
    std::vector<Box> boxes(roots.size());
    std::ranges::transform(roots, boxes.begin(), &Branch::box);
    std::vector<Entries> nodes;
    for (const uint32_t ordinal : str_order(boxes)) {
      if (nodes.empty() || nodes.back().size() == kFanOut) nodes.emplace_back();
      nodes.back().push_back(roots[ordinal]);
    }
    roots.clear();
    if (nodes.back().size() == 1) {  // it needs no node of its own
      roots = std::move(nodes.back());
      nodes.pop_back();
    }
    for (size_t first = 0; first < nodes.size(); first += kFanOut) {
      const Entries stored =
          store(std::span(nodes).subspan(first, std::min<size_t>(kFanOut, nodes.size() - first)));
      roots.insert(roots.end(), stored.begin(), stored.end());
    }
  }
  return roots.empty() ? Branch{.height = 1} : roots.front();
}

}  // namespace geoshard::rtree
