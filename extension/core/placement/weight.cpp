#include "extension/core/placement/weight.hpp"

#include <algorithm>

namespace geoshard {
namespace {

constexpr uint64_t kSampleSize = uint64_t{1} << 17;
/// Density is measured in the smallest cells in which a sampled row has this much company.
constexpr double kLeastCompany = 8;
/// A pile of rows at one place should weigh more, but must not leave whole nodes to itself.
constexpr double kGreatestDensity = 16;
/// Reading and indexing so many vertices costs a join as much as handling one more row.
constexpr double kVerticesPerRow = 16;

/// Unlike every n-th row, this does not fall in step with a pattern in the data.
bool is_sampled(int64_t row_id, uint64_t one_in) {
  return (static_cast<uint64_t>(row_id) * 0x9e3779b97f4a7c15 >> 32) * one_in >> 32 == 0;
}

/// Calls visit(cell, rows) for each cell of the given order that holds any of the sorted keys.
template <class Visitor>
void for_each_cell(const std::vector<uint64_t>& keys, int order, Visitor visit) {
  const int shift = 2 * (kMaxHilbertOrder - order);
  for (size_t first = 0, end = 0; first < keys.size(); first = end) {
    while (end < keys.size() && keys[end] >> shift == keys[first] >> shift) ++end;
    visit(keys[first] >> shift, static_cast<double>(end - first));
  }
}

double mean_company(const std::vector<uint64_t>& keys, int order) {
  double pairs = 0;
  for_each_cell(keys, order, [&](uint64_t, double rows) { pairs += rows * rows; });
  return pairs / static_cast<double>(keys.size());
}

}  // namespace

std::optional<Weight> find_weight(std::string_view name) {
  if (name == "cost") return Weight::kCost;
  if (name == "bytes") return Weight::kBytes;
  if (name == "rows") return Weight::kRows;
  if (name == "vertices") return Weight::kVertices;
  return std::nullopt;
}

DensityMap::DensityMap(const Rescan<RowFacts>& rows, uint64_t row_count, const Box& domain) {
  const HilbertCurve curve(domain, kMaxHilbertOrder);
  const uint64_t one_in = row_count / kSampleSize + 1;
  std::vector<uint64_t> keys;
  rows([&](std::span<const RowFacts> chunk) {
    for (const RowFacts& row : chunk) {
      if (!row.box.is_empty() && is_sampled(row.row_id, one_in)) keys.push_back(curve.key(row.box));
    }
  });
  if (keys.empty()) return;
  std::sort(keys.begin(), keys.end());

  int order = 0;
  while (order < kMaxHilbertOrder && mean_company(keys, order + 1) >= kLeastCompany) ++order;
  grid_ = HilbertCurve(domain, order);
  const double mean = mean_company(keys, order);
  for_each_cell(keys, order, [&](uint64_t cell, double count) {
    cells_.push_back(cell);
    densities_.push_back(static_cast<float>(std::min(count / mean, kGreatestDensity)));
  });
}

double DensityMap::at(const Box& box) const {
  if (box.is_empty()) return 0;
  const uint64_t cell = grid_.key(box);
  const auto found = std::lower_bound(cells_.begin(), cells_.end(), cell);
  return found != cells_.end() && *found == cell ? densities_[found - cells_.begin()] : 0;
}

RowWeigher::RowWeigher(Weight weight, const Rescan<RowFacts>& rows, uint64_t row_count,
                       const Box& domain)
    : weight_(weight) {
  if (weight == Weight::kCost) density_ = DensityMap(rows, row_count, domain);
}

double RowWeigher::operator()(const RowFacts& row) const {
  switch (weight_) {
    case Weight::kBytes:
      return std::max(row.bytes, 1U);
    case Weight::kRows:
      return 1;
    case Weight::kVertices:
      return std::max(row.vertices, 1U);
    case Weight::kCost:
      break;
  }
  // A join reads each row once, and then works on its candidate pairs, which grow with density.
  return 1 + row.vertices / kVerticesPerRow + density_.at(row.box);
}

}  // namespace geoshard
