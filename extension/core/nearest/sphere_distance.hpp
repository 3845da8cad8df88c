#pragma once

// PostGIS's distances on the sphere depend on its trigonometry to the last bit, so we only bound
// them, and find the few edges on which it need be asked.

#include <string>

#include "extension/core/sphere/shape.hpp"

namespace geoshard {

/// PostGIS finds no smaller angle between the two shapes, which must not be empty.
double least_angle(const SphereShape& a, const SphereShape& b);

/// Appends a stored geography, of the few edges of `shape` that PostGIS could find nearest to
/// `point`, whose <-> from that point is the whole shape's. Returns false, and appends nothing,
/// unless `point` is a single point, and `shape` has many edges and certainly does not enclose it.
bool append_nearest_edges(std::string& out, const SphereShape& shape, const SphereShape& point,
                          int32_t srid);

}  // namespace geoshard
