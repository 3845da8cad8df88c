#include "extension/core/placement/placement.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace geoshard {
namespace {

/// Half the sides of the shared domains. Data fills at least 2^14 of the 2^31 cells across one.
constexpr std::array kRadii{0x1p-7F, 0x1p9F,  0x1p25F,  0x1p41F,  0x1p57F,
                            0x1p73F, 0x1p89F, 0x1p105F, kFloatMax};
constexpr double kOutlierShare = 0.01;

/// Most tables lie in the small domain only by chance, as one that has a few trial rows does.
constexpr uint64_t kLeastRowsInSmallDomain = 100;

template <class KeyOf>
Rescan<WeightedRow> weighted(const Rescan<RowFacts>& rows, const RowWeigher& weigher,
                             KeyOf key_of) {
  return [&rows, &weigher, key_of](const auto& visit) {
    std::vector<WeightedRow> converted;
    rows([&](std::span<const RowFacts> chunk) {
      converted.clear();
      for (const RowFacts& row : chunk) {
        converted.push_back({{key_of(row), row.row_id}, weigher(row)});
      }
      visit(converted);
    });
  };
}

/// The vertical lines of Qin et al.'s decomposition. Each strip weighs a whole number of
/// fragments, so that cutting the keys then draws the horizontal lines.
KeySpace strips_for(const Rescan<RowFacts>& rows, const RowWeigher& weigher, const Box& domain,
                    int fragments) {
  const KeySpace plane(domain);
  const auto sweep_key = [&](const RowFacts& row) { return plane.sweep_key(row.box); };
  const std::vector<Segment> slices =
      decompose(weighted(rows, weigher, sweep_key), fragments, fragments, plane.limit());
  const auto count = static_cast<size_t>(std::ceil(std::sqrt(slices.size())));
  std::vector<int64_t> strips;
  for (size_t i = 0; i < count; ++i) strips.push_back(slices[slices.size() * i / count].start.key);
  return {domain, std::move(strips)};
}

}  // namespace

Survey survey(const Rescan<RowFacts>& rows) {
  Survey result;
  std::array<uint64_t, kRadii.size()> needing{};
  uint64_t located = 0;
  rows([&](std::span<const RowFacts> chunk) {
    result.rows += chunk.size();
    for (const RowFacts& row : chunk) {
      result.bytes += row.bytes;
      if (row.box.is_empty()) continue;
      const double reach = std::max(std::abs(row.box.centre_x()), std::abs(row.box.centre_y()));
      ++needing[std::lower_bound(kRadii.begin(), kRadii.end() - 1, reach) - kRadii.begin()];
      ++located;
    }
  });

  size_t tier = 0;
  for (uint64_t outside = located - needing[0];
       static_cast<double>(outside) > kOutlierShare * static_cast<double>(located);) {
    outside -= needing[++tier];
  }
  if (tier > 0 || located >= kLeastRowsInSmallDomain) {
    result.domain = Box{-kRadii[tier], -kRadii[tier], kRadii[tier], kRadii[tier]};
  }
  return result;
}

int default_fragment_count(const Survey& table, int nodes) {
  // More fragments even out the work, but each is a table to plan and lock. Only a fragment that
  // would take too long to move is a reason for more than sixteen a node.
  const double megabytes = table.bytes / nodes / 0x1p20;
  const double for_balance = std::clamp(std::ceil(2 * std::sqrt(megabytes)), 1.0, 16.0);
  const double for_moving = std::min(std::ceil(megabytes / 1024), 64.0);
  const int each = static_cast<int>(std::max(for_balance, for_moving));
  return nodes * std::max(1, std::min(each, kMostFragments / nodes));
}

size_t Placement::segment_of(const Position& position) const {
  const auto starts_by = [&](const Segment& segment) { return segment.start <= position; };
  return std::partition_point(segments.begin(), segments.end(), starts_by) - segments.begin() - 1;
}

Placement place(const Rescan<RowFacts>& rows, const RowWeigher& weigher, Method method,
                const Box& domain, int fragments, int nodes) {
  const bool in_strips = method == Method::kScanline;
  Placement placement{method,
                      in_strips ? strips_for(rows, weigher, domain, fragments) : KeySpace(domain)};
  const auto key_of = [&](const RowFacts& row) { return placement.position(row).key; };
  // With a node for each fragment no cut is shifted, which would take it off the end of its strip.
  placement.segments = decompose(weighted(rows, weigher, key_of), fragments,
                                 in_strips ? fragments : nodes, placement.keys.limit());
  for (Segment& segment : placement.segments) segment.node %= nodes;
  return placement;
}

}  // namespace geoshard
