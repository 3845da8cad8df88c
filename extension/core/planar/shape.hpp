#pragma once

#include <cstdint>

#include "extension/core/arena.hpp"
#include "extension/core/box_tree.hpp"
#include "extension/core/planar/edge_filters.hpp"
#include "extension/core/prefetch.hpp"
#include "extension/core/stored_geometry.hpp"

namespace geoshard::planar {

/// A few consecutive segments of one line or ring. A point is one segment without length.
struct Chunk {
  static constexpr uint32_t kMaxSegments = 8;

  uint32_t offset;  // of the first vertex, in the stored bytes
  uint8_t stride;   // zero for a point
  uint8_t segments;
  int8_t weight;  // of its ring in the winding number
  bool starts_part;
};

enum class Location : uint8_t {
  kOutside,
  kInside,
  kOnEdge,  // by PostGIS's point-in-polygon arithmetic; GEOS may disagree
  kUnsure,
};

/// A geometry with an index of its segments. It refers to the stored bytes and lives in an arena.
class alignas(64) Shape {
 public:
  Shape(const StoredGeometry& geometry, Arena& arena);

  /// Whether the kernels can work on it: a point, line or polygon, or a multi of one of those, with
  /// coordinates in range and no empty or collapsed part. Nothing below applies to other shapes.
  [[nodiscard]] bool is_regular() const { return is_regular_; }

  [[nodiscard]] std::string_view bytes() const { return bytes_; }
  [[nodiscard]] const Box& box() const { return box_; }
  [[nodiscard]] int dimension() const { return dimension_; }
  /// Of points, lines or rings.
  [[nodiscard]] uint32_t part_count() const { return part_count_; }
  [[nodiscard]] uint32_t chunk_count() const { return chunk_count_; }

  /// The index, whose items are the chunks.
  [[nodiscard]] const TreeLayout& layout() const { return layout_; }
  [[nodiscard]] const BoxBlock* nodes() const { return nodes_; }
  [[nodiscard]] const Chunk& chunk(uint32_t position) const { return chunks_[position]; }

  [[nodiscard]] Point vertex(const Chunk& chunk, uint32_t i) const {
    return load<Point>(bytes_.data() + chunk.offset + size_t{i} * chunk.stride);
  }
  [[nodiscard]] Segment segment(const Chunk& chunk, uint32_t i) const {
    return {vertex(chunk, i), vertex(chunk, i + 1)};
  }
  /// A bit for each segment whose box meets the rectangle from `low` to `high`.
  [[nodiscard]] uint32_t segments_meeting(const Chunk& chunk, const Point& low,
                                          const Point& high) const {
    return edges_meeting(bytes_.data() + chunk.offset, chunk.stride, chunk.segments, low, high);
  }
  [[nodiscard]] uint32_t segments_meeting(const Chunk& chunk, const Box& window) const {
    return segments_meeting(chunk, {window.xmin, window.ymin}, {window.xmax, window.ymax});
  }
  [[nodiscard]] Point any_vertex() const { return vertex(chunks_[0], 0); }

  /// Calls visit(chunk, box) for each chunk that may meet `window`, until that returns false.
  /// Returns whether the search ran to its end.
  template <class Visitor>
  bool search(const Box& window, Visitor&& visit) const {
    return layout_.search(nodes_, window, [&](uint32_t position, const Box& box) {
      return visit(chunks_[position], box);
    });
  }

  /// Starts loading a small shape into the processor's cache.
  void prefetch() const {
    constexpr size_t kLine = 64;
    if (bytes_.size() > 12 * kLine) return;
    prefetch_line(heights_);
    prefetch_line(reinterpret_cast<const char*>(heights_) + kLine);
    for (size_t offset = kLine; offset < bytes_.size(); offset += kLine) {
      prefetch_line(bytes_.data() + offset);
    }
    prefetch_line(&bytes_.back());
  }

  /// For polygons. `around` is any box of the point. A shape that is asked often builds a further
  /// index: a small ring a list of its heights, a large shape a grid.
  Location locate(const Point& point, const Box& around) {
    if (heights_ != nullptr) return locate_by_heights(point);
    return grid_ != nullptr ? locate_with_grid(point, around) : locate_in_tree(point, around);
  }
  Location locate(const Point& point) { return locate(point, point.box()); }

 private:
  struct Grid;
  struct Heights;
  struct Winding;

  [[nodiscard]] bool count_parts(const StoredGeometry& geometry);
  [[nodiscard]] bool add_part(const Vertices& part, bool is_hole, uint32_t& position);
  void order_chunks_spatially();
  void build_grid();
  void build_heights();
  [[nodiscard]] Location locate_by_heights(const Point& point) const;
  Location locate_in_tree(const Point& point, const Box& around);
  [[nodiscard]] Winding wind(const Point& point, Box around, float ray_end) const;
  Location locate_with_grid(const Point& point, const Box& around);

  // What a test of a point reads comes first, in one cache line.
  Heights* heights_ = nullptr;
  Grid* grid_ = nullptr;
  uint32_t locates_ = 0;
  bool is_regular_ = false;
  uint8_t dimension_ = 0;
  BoxBlock* nodes_ = nullptr;
  Chunk* chunks_ = nullptr;
  std::string_view bytes_;
  TreeLayout layout_;
  Box box_;
  uint32_t part_count_ = 0;
  uint32_t chunk_count_ = 0;
  Arena* arena_;
};

}  // namespace geoshard::planar
