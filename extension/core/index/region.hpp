#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/box_tree.hpp"
#include "extension/core/index/cover.hpp"
#include "extension/core/sphere/bounds.hpp"

namespace geoshard {

/// How far from one row another can lie and still satisfy a predicate with it.
struct Reach {
  bool on_sphere = false;
  double distance = 0;  // in radians on the sphere
  bool joins_empties = false;

  /// What a row within this reach of `box` must meet with its own footprint().
  [[nodiscard]] SphereBounds around(const Box& box) const {
    return on_sphere ? sphere_bounds(box, distance) : SphereBounds(box.widened(distance));
  }

  void append_to(std::string& out) const;
  static Reach read(ByteReader& reader);
};

/// A coordinate box as it lies in the plane, or on the sphere.
inline SphereBounds footprint(const Box& box, bool on_sphere) {
  return on_sphere ? sphere_bounds(box, 0) : SphereBounds(box);
}

/// The part of space where the rows that a query needs must be.
struct Region {
  bool on_sphere = false;
  bool has_empty = false;  // rows without a box are needed too
  std::vector<Box> boxes;

  static Region around(const Cover& cover, const Reach& reach);

  void append_to(std::string& out) const;
  static Region read(ByteReader& reader);
};

class RegionFilter {
 public:
  explicit RegionFilter(const Region& region)
      : tree_(region.boxes),
        bounds_(tree_.bounds()),
        on_sphere_(region.on_sphere),
        has_empty_(region.has_empty) {}

  /// Whether a row with this coordinate box may be needed.
  bool admits(const Box& box);

  /// The part of a cover that holds all the rows that may be needed.
  Cover narrow(const Cover& cover);

  /// Whether it admits every row of the cover, so that testing each would be wasted.
  [[nodiscard]] bool admits_all(const Cover& cover) const;

 private:
  BoxTree tree_;
  Box bounds_;
  Box last_hit_;  // rows come in spatial order, so this usually settles the next one too
  bool on_sphere_;
  bool has_empty_;
};

}  // namespace geoshard
