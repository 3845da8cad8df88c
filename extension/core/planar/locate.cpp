// Point in polygon, by the winding number of a ray that runs to the right.

#include <cstring>

#include "extension/core/planar/shape.hpp"

namespace geoshard::planar {

struct Shape::Winding {
  int number = 0;
  bool on_edge = false;
  bool unsure = false;

  [[nodiscard]] Location location() const {
    if (unsure) return Location::kUnsure;
    if (on_edge) return Location::kOnEdge;
    return number != 0 ? Location::kInside : Location::kOutside;
  }
};

/// A cell that no chunk's box meets is clear. All points of a run of clear cells have the same
/// winding number, which is filled in when it is first needed.
struct Shape::Grid {
  static constexpr int8_t kMixed = -128;
  static constexpr int8_t kClear = -127;
  static constexpr double kCellsPerChunk = 8;

  static uint32_t cell_of(double position, uint32_t count) {
    return static_cast<uint32_t>(std::min(count - 1.0, std::max(0.0, position)));
  }
  [[nodiscard]] uint32_t column(double x) const { return cell_of((x - xmin) * x_scale, columns); }
  [[nodiscard]] uint32_t row(double y) const { return cell_of((y - ymin) * y_scale, rows); }

  double xmin;
  double ymin;
  double x_scale;
  double y_scale;
  uint32_t columns;
  uint32_t rows;
  int8_t* cells;
};

Shape::Winding Shape::wind(const Point& point, Box around, float ray_end) const {
  Winding winding;
  around.xmax = ray_end;
  search(around, [&](const Chunk& chunk, const Box&) {
    // An edge reaches the ray's height unless both its ends are above it or both below.
    uint32_t above = 0;
    uint32_t below = 0;
    for (uint32_t i = 0; i <= chunk.segments; ++i) {
      const double y = vertex(chunk, i).y;
      above |= static_cast<uint32_t>(y > point.y) << i;
      below |= static_cast<uint32_t>(y < point.y) << i;
    }
    uint32_t edges = ~((above & above >> 1) | (below & below >> 1)) & ((1U << chunk.segments) - 1);

    while (edges != 0) {
      const uint32_t i = pop_slot(edges);
      const Segment edge = segment(chunk, i);
      const Determinant side(edge, point);
      // Edges include their lower end and exclude their upper: 1 if it rises, -1 if it falls.
      const int direction =
          static_cast<int>(above >> (i + 1) & 1) - static_cast<int>(above >> i & 1);
      if (side.has_certain_sign()) [[likely]] {
        winding.number += static_cast<int>(side.value * direction > 0) * direction * chunk.weight;
      } else if (side.value == 0 && edge.xmin() <= point.x && point.x <= edge.xmax()) {
        winding.on_edge = true;
      } else if (side.value != 0 || direction != 0) {
        winding.unsure = true;
      }
    }
    return true;
  });
  return winding;
}

void Shape::build_grid() {
  const double cells = Grid::kCellsPerChunk * chunk_count_;
  if (box_.area() == 0) return;
  const double columns = std::clamp(std::sqrt(cells * box_.width() / box_.height()), 1.0, cells);
  Grid grid{.xmin = box_.xmin,
            .ymin = box_.ymin,
            .columns = static_cast<uint32_t>(columns),
            .rows = static_cast<uint32_t>(cells / columns)};
  grid.x_scale = grid.columns / box_.width();
  grid.y_scale = grid.rows / box_.height();
  const size_t size = size_t{grid.columns} * grid.rows;
  grid.cells = arena_->make_array<int8_t>(size);
  std::memset(grid.cells, Grid::kClear, size);

  // Long edges could take quadratic time to paint, and would leave nothing clear.
  size_t painted = 0;
  const bool finished = search(Box::everything(), [&](const Chunk&, const Box& box) {
    const uint32_t first = grid.column(box.xmin);
    const uint32_t width = grid.column(box.xmax) - first + 1;
    for (size_t row = grid.row(box.ymin), last = grid.row(box.ymax); row <= last; ++row) {
      std::memset(grid.cells + row * grid.columns + first, Grid::kMixed, width);
      painted += width;
    }
    return painted < 32 * size;
  });
  if (finished) grid_ = arena_->make<Grid>(grid);
}

Location Shape::locate_with_grid(const Point& point, const Box& around) {
  const Grid& grid = *grid_;
  int8_t* row = grid.cells + size_t{grid.row(point.y)} * grid.columns;
  uint32_t column = grid.column(point.x);
  if (row[column] > Grid::kClear) return row[column] != 0 ? Location::kInside : Location::kOutside;

  // The ray need only reach the next clear cell, and can take over its winding number.
  while (column < grid.columns && row[column] == Grid::kMixed) ++column;
  const auto ray_end = static_cast<float>(grid.xmin + (column + 0.5) / grid.x_scale);
  if (column == grid.columns || grid.column(ray_end) != column) {
    return wind(point, around, kFloatMax).location();
  }

  if (row[column] == Grid::kClear) {
    const Winding rest =
        wind({ray_end, point.y}, {ray_end, around.ymin, ray_end, around.ymax}, kFloatMax);
    if (rest.unsure || rest.number <= Grid::kClear || rest.number > INT8_MAX) {
      return wind(point, around, kFloatMax).location();
    }
    uint32_t i = column;
    while (i > 0 && row[i - 1] == Grid::kClear) --i;
    while (i < grid.columns && row[i] == Grid::kClear) row[i++] = static_cast<int8_t>(rest.number);
  }
  Winding winding = column == grid.column(point.x) ? Winding{} : wind(point, around, ray_end);
  winding.number += row[column];
  return winding.location();
}

Location Shape::locate(const Point& point, const Box& around) {
  if (grid_ != nullptr) return locate_with_grid(point, around);
  if (locates_until_grid_ != 0 && --locates_until_grid_ == 0) build_grid();
  return wind(point, around, kFloatMax).location();
}

}  // namespace geoshard::planar
