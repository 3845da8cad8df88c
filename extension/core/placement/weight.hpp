#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "extension/core/placement/decomposition.hpp"
#include "extension/core/placement/key_space.hpp"

namespace geoshard {

enum class Weight : uint8_t { kCost, kBytes, kRows, kVertices };

std::optional<Weight> find_weight(std::string_view name);

/// All that placement knows of a row.
struct RowFacts {
  Box box;  // empty for NULL and EMPTY
  int64_t row_id;
  int64_t given_key;  // by the user's method, if there is one
  uint32_t bytes;
  uint32_t vertices;
};

/// How crowded each part of a table is, from a sample of it.
class DensityMap {
 public:
  DensityMap() = default;
  DensityMap(const Rescan<RowFacts>& rows, uint64_t row_count, const Box& domain);

  /// The number of a row's neighbours, as a multiple of the average row's.
  [[nodiscard]] double at(const Box& box) const;

 private:
  HilbertCurve grid_{Box{0, 0, 0, 0}, 0};
  std::vector<uint64_t> cells_;
  std::vector<float> densities_;
};

class RowWeigher {
 public:
  RowWeigher(Weight weight, const Rescan<RowFacts>& rows, uint64_t row_count, const Box& domain);

  /// Above zero.
  [[nodiscard]] double operator()(const RowFacts& row) const;

 private:
  Weight weight_;
  DensityMap density_;
};

}  // namespace geoshard
