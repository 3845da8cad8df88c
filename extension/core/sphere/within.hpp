#pragma once

// ST_DWithin and ST_Intersects on geography.
//
//     const SphereWithin within(*pg::spheroid_of(srid), metres, use_spheroid);  // cheap
//     const SphereShape a(stored_a), b(stored_b);  // keep one that will be used again
//     if (within(a, b) == Verdict::kUndecided) ...  // ask PostGIS
//
// For ST_Intersects pass zero metres. Either argument may be a geography or the geometry under a
// cast to geography, in either order. The caller sees to NULL, and to SRIDs that differ or have no
// spheroid: leave those pairs to PostGIS, which raises the errors.
//
// To find candidate pairs, index sphere_bounds(coordinate_box(a), 0) and search with
// sphere_bounds(coordinate_box(b), spheroid.angle_covering(metres)). Each is up to two boxes, so a
// pair can be found more than once.
//
// Yes and no are PostGIS's answers. Undecided are pairs within a few centimetres of the distance
// (a few metres, for distances under a few metres or of thousands of kilometres), unsupported
// shapes, and points near polygons whose inside is in doubt.

#include "extension/core/sphere/shape.hpp"
#include "extension/core/sphere/spheroid.hpp"

namespace geoshard {

class SphereWithin {
 public:
  SphereWithin(const Spheroid& spheroid, double metres, bool use_spheroid);

  [[nodiscard]] Verdict operator()(const SphereShape& a, const SphereShape& b) const;

 private:
  class Search;

  Spheroid surface_;
  double metres_;
  double outer_angle_;  // shapes further apart are certainly not within the distance
  double inner_angle_;  // nearer ones certainly are
  bool is_round_;       // enough so for PostGIS's shortcuts to be sound
};

}  // namespace geoshard
