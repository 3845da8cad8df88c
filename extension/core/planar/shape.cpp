#include "extension/core/planar/shape.hpp"

#include <vector>

#include "extension/core/hilbert.hpp"

namespace geoshard::planar {
namespace {

using Pair = double __attribute__((vector_size(16)));

uint32_t chunks_of(const Vertices& part) {
  return std::max(1U, (part.count + Chunk::kMaxSegments - 2) / Chunk::kMaxSegments);
}

/// Cheaper than exact rounding, and at most three floats wider.
Box padded_box(Pair low, Pair high) {
  low -= (low < 0 ? -low : low) * 1.2e-7 + 1e-37;
  high += (high < 0 ? -high : high) * 1.2e-7 + 1e-37;
  return {static_cast<float>(low[0]), static_cast<float>(low[1]), static_cast<float>(high[0]),
          static_cast<float>(high[1])};
}

/// 1 if the ring runs anticlockwise, -1 if clockwise, 0 if it is too thin to tell.
int orientation(const Vertices& ring) {
  const Point origin{ring.x(0), ring.y(0)};
  double area = 0;
  double error = 0;
  for (uint32_t i = 1; i + 2 < ring.count; ++i) {
    const Determinant triangle({origin, {ring.x(i), ring.y(i)}}, {ring.x(i + 1), ring.y(i + 1)});
    area += triangle.value;
    error += triangle.error + std::abs(area) * 2e-16;
  }
  return static_cast<int>(area > error) - static_cast<int>(area < -error);
}

}  // namespace

Shape::Shape(const StoredGeometry& geometry, Arena& arena)
    : bytes_(geometry.bytes()), arena_(&arena) {
  if (geometry.type() > GeometryType::kMultiPolygon || !count_parts(geometry)) return;

  layout_ = TreeLayout(chunk_count_);
  chunks_ = arena.make_array<Chunk>(chunk_count_);
  nodes_ = arena.make_array<BoxBlock>(layout_.total_nodes());
  uint32_t position = 0;
  bool sound = true;
  geometry.for_each_part([&](GeometryType, uint32_t ring, const Vertices& part) {
    sound = sound && add_part(part, ring > 0, position);
  });
  box_ = geometry.box();
  if (!sound || box_.is_empty()) return;

  // Consecutive chunks of one part are neighbours already.
  if (part_count_ > TreeLayout::kFanOut) order_chunks_spatially();
  layout_.fill_upper_levels(nodes_);
  is_regular_ = true;
}

bool Shape::count_parts(const StoredGeometry& geometry) {
  constexpr std::array<uint32_t, 3> kLeastVertices{1, 2, 4};
  dimension_ = (static_cast<uint32_t>(geometry.type()) - 1) % 3;
  bool complete = true;
  geometry.for_each_part([&](GeometryType member, uint32_t, const Vertices& part) {
    complete &= static_cast<uint32_t>(member) == dimension_ + 1U &&
                part.count >= kLeastVertices[dimension_];
    ++part_count_;
    chunk_count_ += chunks_of(part);
  });
  return complete;
}

bool Shape::add_part(const Vertices& part, bool is_hole, uint32_t& position) {
  const auto vertex_at = [&](uint32_t i) {
    return load<Pair>(part.data + size_t{i} * part.stride);
  };
  const uint32_t last = part.count - 1;

  // With these weights the winding number of a valid shape is zero outside and one inside.
  // A single ring needs none.
  int weight = 1;
  if (dimension_ == 2) {
    if (part.x(0) != part.x(last) || part.y(0) != part.y(last)) return false;
    if (part_count_ > 1) weight = is_hole ? -orientation(part) : orientation(part);
  }

  Pair part_low = vertex_at(0);
  Pair part_high = part_low;
  Pair part_sum{};  // catches the NaNs that comparisons skip
  for (uint32_t first = 0; first < std::max(last, 1U); first += Chunk::kMaxSegments, ++position) {
    const uint32_t segments = std::min(Chunk::kMaxSegments, last - first);
    Pair low = vertex_at(first);
    Pair high = low;
    Pair sum = low;
    for (uint32_t i = 1; i <= segments; ++i) {
      const Pair vertex = vertex_at(first + i);
      low = low < vertex ? low : vertex;
      high = high > vertex ? high : vertex;
      sum += vertex;
    }
    part_low = part_low < low ? part_low : low;
    part_high = part_high > high ? part_high : high;
    part_sum += sum;
    nodes_[position / BoxBlock::kSize].set(position % BoxBlock::kSize, padded_box(low, high));
    chunks_[position] = {
        .offset = static_cast<uint32_t>(part.data - bytes_.data()) + first * part.stride,
        .stride = static_cast<uint8_t>(last == 0 ? 0 : part.stride),
        .segments = static_cast<uint8_t>(std::max(segments, 1U)),
        .weight = static_cast<int8_t>(weight),
        .starts_part = first == 0};
  }

  const Point low{part_low[0], part_low[1]};
  const Point high{part_high[0], part_high[1]};
  return weight != 0 && low.is_in_range() && high.is_in_range() &&
         !std::isnan(part_sum[0] + part_sum[1]) && (dimension_ == 0 || low != high);
}

void Shape::order_chunks_spatially() {
  const std::vector<Chunk> chunks(chunks_, chunks_ + chunk_count_);
  std::vector<Box> boxes(chunk_count_);
  for (uint32_t i = 0; i < chunk_count_; ++i) {
    boxes[i] = nodes_[i / BoxBlock::kSize].get(i % BoxBlock::kSize);
  }
  const std::vector<uint32_t> order = spatial_order(boxes, BoxBlock::kSize);
  for (uint32_t i = 0; i < chunk_count_; ++i) {
    chunks_[i] = chunks[order[i]];
    nodes_[i / BoxBlock::kSize].set(i % BoxBlock::kSize, boxes[order[i]]);
  }
}

}  // namespace geoshard::planar
