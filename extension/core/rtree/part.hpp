#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/rtree/branch.hpp"

namespace geoshard::rtree {

/// Sums over the nodes of a tree.
struct Census {
  uint64_t nodes = 0;
  uint64_t entries = 0;
  double area = 0;
  double width = 0;
  double height = 0;

  void add_node(const Box& box, size_t its_entries);
  void add(const Census& other);

  /// The share of the slots that are used.
  [[nodiscard]] double fill() const;
  /// Equation 4 of Qin, Zhong and Huang: how many nodes a window meets on average, if it has the
  /// shape of `extent` and this share of its area, and is equally likely to be anywhere.
  [[nodiscard]] double predicted_accesses(const Box& extent, double window_share) const;
};

/// One fragment's subtrees: all that is known of them without reading a page.
struct Part {
  /// Of a part that was packed for one query.
  static constexpr int64_t kUnstored = 0;

  /// Names its pages. Each packing that is stored gets a new one.
  int64_t id = kUnstored;
  Branch root{.height = 1};
  Branch empties{.height = 1};
  Census census;       // of the tree under `root`
  uint64_t bytes = 0;  // of its pages, bundled
  uint32_t pages = 0;
  /// If it is not stored: where its pages begin among the query's bundles.
  uint32_t first_bundle = 0;
};

/// This is a stored format.
std::string encode_parts(std::span<const Part> parts);
std::vector<Part> decode_parts(std::string_view bytes);
/// Throws unless there is exactly one.
Part decode_part(std::string_view bytes);

}  // namespace geoshard::rtree
