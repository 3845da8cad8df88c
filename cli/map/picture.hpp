#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "cli/map/viewport.hpp"

namespace geoshard::cli {

struct Pixel {
  int x;
  int y;
};

/// All that a map shows.
struct Picture {
  struct Node {
    std::string name;
    int64_t fragments;
    double rows;
    double bytes;
    double measure;
  };

  struct Fragment {
    std::optional<size_t> node;  // an index into `nodes`; none if it is on them all
    int64_t rows = 0;
    std::vector<Bounds> cover;
    /// The sample of its rows, in the viewport's pixels. The last two are SVG's path data.
    std::vector<Pixel> dots;
    std::string lines;
    std::string areas;
  };

  std::string title;
  std::string subtitle;
  std::string measure;
  std::string caption;
  double skew = 0;
  bool is_in_degrees = false;
  std::vector<Node> nodes;
  std::map<int64_t, Fragment> fragments;
};

std::string draw_svg(const Picture& picture, const Viewport& viewport);

}  // namespace geoshard::cli
