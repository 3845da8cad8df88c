// Point in polygon, by the winding number of a ray that runs to the right.

#include <cstring>

#include "extension/core/planar/shape.hpp"

namespace geoshard::planar {

struct Shape::Winding {
  int number = 0;
  bool on_edge = false;
  bool unsure = false;

  void add(const Segment& edge, const Point& point, int weight) {
    const Determinant side(edge, point);
    // Edges include their lower end and exclude their upper: 1 if it rises, -1 if it falls.
    const int direction =
        static_cast<int>(edge.to.y > point.y) - static_cast<int>(edge.from.y > point.y);
    if (side.has_certain_sign()) [[likely]] {
      number += static_cast<int>(side.value * direction > 0) * direction * weight;
    } else if (edge.box_meets({point, point})) {
      (side.value == 0 ? on_edge : unsure) = true;
    } else if (direction != 0) {
      unsure = true;
    }
  }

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

/// The height of each vertex of a small ring, as one byte. The bytes follow this header.
struct Shape::Heights {
  static constexpr uint32_t kMaxChunks = 32;

  [[nodiscard]] uint8_t of(double y) const {
    return static_cast<uint8_t>(std::min(255.0, std::max(0.0, (y - ymin) * scale)));
  }
  [[nodiscard]] uint8_t* bytes() { return reinterpret_cast<uint8_t*>(this + 1); }

  double ymin;
  double scale;
  Vertices ring;
};

void Shape::build_heights() {
  const uint32_t edges =
      (chunk_count_ - 1) * Chunk::kMaxSegments + chunks_[chunk_count_ - 1].segments;
  const Vertices ring{bytes_.data() + chunks_[0].offset, edges + 1, chunks_[0].stride};
  const size_t size = ring.count + kHeightsAtOnce;
  heights_ =
      new (arena_->allocate(sizeof(Heights) + size)) Heights{box_.ymin, 256 / box_.height(), ring};
  const Heights heights = *heights_;
  uint8_t* bytes = heights_->bytes();
  for (uint32_t i = 0; i < ring.count; ++i) bytes[i] = heights.of(ring.y(i));
  std::memset(bytes + ring.count, 0, kHeightsAtOnce);
}

Location Shape::locate_by_heights(const Point& point) const {
  const uint8_t height = heights_->of(point.y);
  const Vertices ring = heights_->ring;
  Winding winding;
  // Gathering many edges first makes the number of turns of the inner loop predictable.
  for (uint32_t first = 0; first + 1 < ring.count; first += 64) {
    const uint32_t count = std::min(64U, ring.count - 1 - first);
    uint64_t edges = 0;
    for (uint32_t i = 0; i < count; i += kHeightsAtOnce) {
      edges |= uint64_t{edges_spanning(heights_->bytes() + first + i, height)} << i;
    }
    for (edges &= ~uint64_t{0} >> (64 - count); edges != 0; edges &= edges - 1) {
      const uint32_t i = first + static_cast<uint32_t>(std::countr_zero(edges));
      winding.add({{ring.x(i), ring.y(i)}, {ring.x(i + 1), ring.y(i + 1)}}, point, 1);
    }
  }
  return winding.location();
}

Shape::Winding Shape::wind(const Point& point, Box around, float ray_end) const {
  Winding winding;
  around.xmax = ray_end;
  search(around, [&](const Chunk& chunk, const Box&) {
    for (uint32_t edges = segments_meeting(chunk, point, {HUGE_VAL, point.y}); edges != 0;) {
      winding.add(segment(chunk, pop_slot(edges)), point, chunk.weight);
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

Location Shape::locate_in_tree(const Point& point, const Box& around) {
  ++locates_;
  if (part_count_ == 1 && chunk_count_ <= Heights::kMaxChunks) {
    if (locates_ == 2) build_heights();
  } else if (layout_.height() > 1 && locates_ == 16 + chunk_count_ / 16) {
    build_grid();
  }
  return wind(point, around, kFloatMax).location();
}

}  // namespace geoshard::planar
