#pragma once

#include <optional>
#include <span>
#include <vector>

#include "extension/core/box_tree.hpp"
#include "extension/core/sphere/bounds.hpp"
#include "extension/core/verdict.hpp"

namespace geoshard {

/// A geography, or a geometry that is to be cast to one, with an index of its edges. It points into
/// the stored bytes, which must outlive it. Building it takes one pass and next to no trigonometry,
/// and allocates nothing for a point or a short line.
class SphereShape {
 public:
  /// A point, or a few consecutive edges of a line or ring.
  struct Chunk {
    Vertices vertices;
    Box box;  // of the great arcs, within [-180, 180] x [-90, 90]
    bool starts_member = false;
  };
  static constexpr uint32_t kEdgesPerChunk = 12;
  /// Fewer chunks than this are faster to scan than to index.
  static constexpr size_t kMinChunksForTree = 48;

  explicit SphereShape(const StoredGeometry& geometry);

  /// The heap memory held: about a third of the stored size of a long line.
  [[nodiscard]] size_t memory_bytes() const {
    return chunks_.capacity() * sizeof(Chunk) + (tree_ ? tree_->memory_bytes() : 0);
  }

  [[nodiscard]] bool is_empty() const { return is_empty_; }
  [[nodiscard]] bool is_polygonal() const { return is_polygonal_; }

  /// False for collections, empty members, unclosed rings, and coordinates that are not finite or
  /// are far out of range. Such a shape has no chunks.
  [[nodiscard]] bool is_supported() const { return is_supported_; }

  [[nodiscard]] std::span<const Chunk> chunks() const {
    return chunks_.empty() ? std::span(&first_, first_.vertices.count > 0 ? 1 : 0) : chunks_;
  }

  /// The box of all chunks.
  [[nodiscard]] const Box& bounds() const { return bounds_; }

  /// The tree over chunks(), or null where there are few.
  [[nodiscard]] const BoxTree* tree() const { return tree_ ? &*tree_ : nullptr; }

  /// Calls visit(chunk) for each chunk that meets `window`, until that returns false; twice for
  /// one that meets both its boxes. Returns whether the search ran to its end.
  template <class Visitor>
  bool search(const SphereBounds& window, Visitor&& visit) const {
    for (const Box& box : window) {
      if (!box.meets(bounds_)) continue;
      if (tree_) {
        const auto visit_ordinal = [&](uint32_t i, const Box&) { return visit(chunks_[i]); };
        if (!tree_->search(box, visit_ordinal)) return false;
        continue;
      }
      for (const Chunk& chunk : chunks()) {
        if (chunk.box.meets(box) && !visit(chunk)) return false;
      }
    }
    return true;
  }

  /// Whether a point lies inside a polygon of this shape. It is undecided within millimetres of an
  /// edge, and where it is not plain which side of a ring PostGIS takes for the inside.
  [[nodiscard]] Verdict encloses(double longitude, double latitude) const;

 private:
  bool add_part(GeometryType type, uint32_t ring, const Vertices& part);
  void add_chunk(const Chunk& chunk);

  Chunk first_;
  std::vector<Chunk> chunks_;  // all of them, or none if there is only the first
  std::optional<BoxTree> tree_;
  Box bounds_;
  bool is_empty_ = true;
  bool is_polygonal_ = false;
  bool is_supported_ = true;
  bool excludes_north_pole_ = true;
  bool excludes_south_pole_ = true;
};

}  // namespace geoshard
