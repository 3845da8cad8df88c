#pragma once

#include <cstdint>
#include <optional>

#include "extension/core/sphere/spheroid.hpp"

namespace geoshard::pg {

/// The spheroid on which PostGIS measures geographies of this SRID; zero stands for 4326. Nothing
/// if the SRID is unknown or not of longitudes and latitudes. The first call for an SRID runs a
/// query, and may throw; later ones are cheap.
std::optional<Spheroid> spheroid_of(int32_t srid);

/// An angle in radians that covers `metres` on both that spheroid and its sphere, PostGIS's
/// tolerances included. Infinity if there is no such spheroid.
double angle_covering(int32_t srid, double metres);

}  // namespace geoshard::pg
