#pragma once

// What PostGIS is called in this database, and how its values reach the core.

#include <string_view>

#include "extension/core/predicate.hpp"
#include "extension/core/stored_geometry.hpp"
#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

struct Postgis {
  Oid extension;
  Oid schema;
  Oid geometry;
  Oid geography;
  Oid box2d;
  Oid box3d;
  Oid geography_cast;  // geography(geometry)

  [[nodiscard]] bool is_spatial(Oid type) const { return type == geometry || type == geography; }
};

/// Null if PostGIS is not installed in this database.
const Postgis* find_postgis() SERVER_STYLE;

/// Whether a function, operator, type or other object is a member of the PostGIS extension.
bool belongs_to_postgis(Oid catalog, Oid object) SERVER_STYLE;

/// The name of a PostGIS function, or null for any other, whatever it is called.
const char* postgis_function_name(Oid function) SERVER_STYLE;

/// A call of one of the core's predicates, taken apart.
struct SpatialClause {
  Predicate predicate;
  bool on_geography;  // then the predicate is kIntersects or kDWithin
  Oid function;
  Expr* left;
  Expr* right;
  Expr* distance;      // null unless the predicate is kDWithin
  Expr* use_spheroid;  // null unless it is kDWithin on geography
};

bool match_spatial_clause(const Expr* clause, SpatialClause* out) SERVER_STYLE;

/// The geometry under a cast to geography; any other expression is returned as it is.
Expr* strip_geography_cast(Expr* expression) SERVER_STYLE;

/// The contents of a varlena. One that is compressed or out of line is expanded into the current
/// memory context; any other is viewed in place.
inline std::string_view varlena_bytes(Datum value) {
  auto* stored = reinterpret_cast<varlena*>(DatumGetPointer(value));
  if (VARATT_IS_COMPRESSED(stored) || VARATT_IS_EXTERNAL(stored)) {
    stored = call(pg_detoast_datum_packed, stored);
  }
  return {VARDATA_ANY(stored), VARSIZE_ANY_EXHDR(stored)};
}

inline StoredGeometry stored_geometry(Datum value) { return StoredGeometry(varlena_bytes(value)); }

/// A view that is good for srid(), type() and box() alone. Where the header has the box, it reads
/// no more than that of a large value.
StoredGeometry stored_geometry_header(Datum value);

}  // namespace geoshard::pg
