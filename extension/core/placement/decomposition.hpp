#pragma once

// Hierarchical decomposition, after Zhou, Zhu and Zhang, "Spatial Data Declustering Method
// Considering Spatial Locality for Parallel Spatial Database". README.md explains it.

#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "extension/core/placement/position.hpp"

namespace geoshard {

/// Shows the same items to its argument, a chunk at a time, whenever it is called.
template <class T>
using Rescan = std::function<void(const std::function<void(std::span<const T>)>&)>;

struct WeightedRow {
  Position position;  // no two are equal
  double weight;      // above zero
};

struct Segment {
  Position start;
  int node;  // counted from zero

  friend bool operator==(const Segment&, const Segment&) = default;
};

/// The paper's M and m0.
int final_order(uint64_t rows);
int initial_order(uint64_t rows);

/// Cuts all positions into `count` ranges of equal weight and deals them round-robin to `nodes`
/// nodes. It reads the rows a few times and keeps none. Where rows are too few, the spare cuts
/// divide the unused keys below `key_limit`; a range with room for no row at all is left out.
std::vector<Segment> decompose(const Rescan<WeightedRow>& rows, int count, int nodes,
                               int64_t key_limit);

/// Cuts all positions into ranges whose weights are as `shares`, and returns where each starts.
/// One that would hold no row has no start. Rows may share a position.
std::vector<std::optional<Position>> cut_in_proportion(const Rescan<WeightedRow>& rows,
                                                       std::span<const double> shares);

}  // namespace geoshard
