#pragma once

#include <vector>

#include "extension/core/index/cover.hpp"
#include "extension/core/placement/key_space.hpp"
#include "extension/core/placement/position.hpp"

namespace geoshard {

/// Which of a table's ranges a row touches. A range's cell is all the ground whose keys it has, if
/// only for some row identities. So cells cover the plane, and dividing one changes no other.
/// Ranges are counted from zero, and results ascend.
class CellMap {
 public:
  /// `starts` ascend from kFirstPosition.
  CellMap(KeySpace keys, std::vector<Position> starts)
      : keys_(std::move(keys)), starts_(std::move(starts)) {}

  [[nodiscard]] size_t home(const Position& position) const;

  /// Two rows share one of these if their boxes meet, if both are empty or, on the sphere, if they
  /// intersect.
  [[nodiscard]] std::vector<size_t> touched(const Box& coordinates, bool on_sphere) const;

  /// Marks each range in which a row of the cover may meet another row.
  void mark(const Cover& cover, bool on_sphere, std::vector<bool>& ranges) const;

  /// With more ranges, which start at `cuts`.
  [[nodiscard]] CellMap divided(const std::vector<Position>& cuts) const;

  friend bool operator==(const CellMap& a, const CellMap& b) {
    return a.starts_ == b.starts_ && a.keys_.encode() == b.keys_.encode();
  }

 private:
  void add_touched(const Box& box, std::vector<size_t>& ranges) const;

  KeySpace keys_;
  std::vector<Position> starts_;
};

}  // namespace geoshard
