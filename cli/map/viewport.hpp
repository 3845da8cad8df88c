#pragma once

#include <vector>

namespace geoshard::cli {

struct Bounds {
  double xmin;
  double ymin;
  double xmax;
  double ymax;
};

/// From a table's coordinates to the pixels of the map's panel, where y runs down.
class Viewport {
 public:
  static constexpr double kWidth = 904;

  /// Shows all the boxes but those without bounds.
  Viewport(const std::vector<Bounds>& boxes, bool is_in_degrees);

  [[nodiscard]] double x(double coordinate) const { return (coordinate - shown.xmin) * x_scale; }
  [[nodiscard]] double y(double coordinate) const { return (shown.ymax - coordinate) * y_scale; }

  Bounds shown{0, 0, 1, 1};
  double height = 240;
  double x_scale = 1;
  double y_scale = 1;
};

/// At most about `count` round numbers between the two.
std::vector<double> round_numbers(double least, double most, double count, bool is_in_degrees);

}  // namespace geoshard::cli
