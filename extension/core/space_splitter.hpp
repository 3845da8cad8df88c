#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "extension/core/box.hpp"

namespace geoshard {

/// Cuts the plane into regions that hold equal shares of a sample of boxes, by their centres, and
/// each region likewise into kCellsPerRegion cells. It is a k-d tree.
class SpaceSplitter {
 public:
  static constexpr uint32_t kCellsPerRegion = 16;

  SpaceSplitter(std::vector<Box> sample, uint32_t regions);

  /// Cell c belongs to region c / kCellsPerRegion.
  [[nodiscard]] uint32_t cell_of(const Box& box) const;

 private:
  /// The other coordinate breaks ties, so that even a straight line of points can be cut.
  using Position = std::pair<double, double>;

  struct Cut {
    Position at;
    bool across_x = false;
  };

  static Position position(const Box& box, bool across_x);
  static uint32_t middle(uint32_t first, uint32_t end);
  void split(std::span<Box> sample, uint32_t first, uint32_t end);

  std::vector<Cut> cuts_;  // by the first cell after the cut
};

}  // namespace geoshard
