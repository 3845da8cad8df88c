#pragma once

// Searches over two shapes, shared by the kernels.

#include "extension/core/interrupt.hpp"
#include "extension/core/planar/shape.hpp"

namespace geoshard::planar {

/// Calls visit(segment, segment), in either order, for each pair that may lie within `reach`, until
/// that returns false. Returns whether the search ran to its end.
template <class Visitor>
bool for_each_near_pair(const Shape& a, const Shape& b, double reach, Visitor visit) {
  const Shape& small = a.chunk_count() <= b.chunk_count() ? a : b;
  const Shape& large = a.chunk_count() <= b.chunk_count() ? b : a;
  const auto widened = [reach](const Box& box) { return reach > 0 ? box.widened(reach) : box; };
  const auto stop = [](const Chunk&, const Box&) { return false; };
  if (large.layout().height() > 1 && large.search(widened(small.box()), stop)) return true;

  uint32_t steps = 0;
  return small.search(widened(large.box()), [&](const Chunk& small_chunk, const Box& small_box) {
    const Box window = widened(small_box);
    return large.search(window, [&](const Chunk& large_chunk, const Box& large_box) {
      if (++steps % 1024 == 0) check_interrupts();
      if (reach > 0 && squared_distance(small_box, large_box) > reach * reach) return true;
      if (large.segments_meeting(large_chunk, window) == 0) return true;
      for (uint32_t firsts = small.segments_meeting(small_chunk, widened(large_box));
           firsts != 0;) {
        const Segment first = small.segment(small_chunk, pop_slot(firsts));
        const Point low{first.xmin() - reach, first.ymin() - reach};
        const Point high{first.xmax() + reach, first.ymax() + reach};
        for (uint32_t near = large.segments_meeting(large_chunk, low, high); near != 0;) {
          if (!visit(first, large.segment(large_chunk, pop_slot(near)))) return false;
        }
      }
      return true;
    });
  });
}

/// Where the first vertices of a shape's parts lie in another shape. If no segments of the two
/// meet, that is where the whole parts lie.
struct Placement {
  Placement(const Shape& parts, Shape& container) {
    if (container.dimension() < 2) return;
    parts.search(container.box(), [&](const Chunk& chunk, const Box&) {
      if (!chunk.starts_part) return true;
      const Point vertex = parts.vertex(chunk, 0);
      const Box around = vertex.box();
      if (!around.meets(container.box())) return true;
      const Location location = container.locate(vertex, around);
      inside += static_cast<uint32_t>(location == Location::kInside);
      on_edge += static_cast<uint32_t>(location == Location::kOnEdge);
      unsure += static_cast<uint32_t>(location == Location::kUnsure);
      if (parts.part_count() > 1) check_interrupts();
      return parts.part_count() > 1;
    });
  }

  [[nodiscard]] bool is_clear() const { return on_edge == 0 && unsure == 0; }

  uint32_t inside = 0;
  uint32_t on_edge = 0;
  uint32_t unsure = 0;
};

}  // namespace geoshard::planar
