#pragma once

#include <cstdint>

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

enum class Measure : uint8_t {
  kPlane,     // <-> or ST_Distance on geometry
  kSphere,    // <-> on geography
  kSpheroid,  // ST_Distance on geography
};

/// A call of one of PostGIS's distance functions, taken apart.
struct DistanceCall {
  Measure measure;
  Oid function;
  Expr* left;
  Expr* right;
  bool use_spheroid;  // the third argument, which only kSpheroid has
};

bool match_distance(const Expr* expression, DistanceCall* out) SERVER_STYLE;

}  // namespace geoshard::pg
