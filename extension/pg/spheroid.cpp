#include "extension/pg/spheroid.hpp"

#include <cmath>
#include <vector>

#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/xact.h>
#include <executor/spi.h>
#include <utils/snapmgr.h>
}

namespace geoshard::pg {
namespace {

constexpr int32_t kDefaultSrid = 4326;

/// PostGIS does not tell its spheroids, so we ask it for a quarter of the equator on the spheroid
/// and on the sphere. The filter comes first because it raises an error for any other SRID.
constexpr const char* kQuarterEquatorQuery = R"(
  SELECT %1$s.st_distance(a, b, true), %1$s.st_distance(a, b, false)
  FROM (SELECT %1$s.geography(%1$s.st_setsrid(%1$s.st_makepoint(0, 0), srid)) AS a,
               %1$s.geography(%1$s.st_setsrid(%1$s.st_makepoint(90, 0), srid)) AS b
        FROM %1$s.spatial_ref_sys
        WHERE srid OPERATOR(pg_catalog.=) %2$d
          AND CASE WHEN srtext OPERATOR(pg_catalog.~) '[[]'
                   THEN srtext OPERATOR(pg_catalog.~*) '^ *GEOGC'
                   ELSE proj4text OPERATOR(pg_catalog.~) 'proj=(longlat|latlong|lonlat|latlon)'
              END) AS ends)";

std::optional<Spheroid> measure(int32_t srid) SERVER_STYLE {
  const Postgis* postgis = find_postgis();
  if (postgis == nullptr) return std::nullopt;

  const bool needs_snapshot = !ActiveSnapshotSet();
  if (needs_snapshot) PushActiveSnapshot(GetTransactionSnapshot());
  SPI_connect();
  const char* schema = quote_identifier(get_namespace_name(postgis->schema));
  std::optional<Spheroid> spheroid;
  if (SPI_execute(psprintf(kQuarterEquatorQuery, schema, srid), true, 0) == SPI_OK_SELECT &&
      SPI_processed == 1) {
    const auto radius = [](int column) {
      bool is_null = false;
      const Datum arc =
          SPI_getbinval(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, column, &is_null);
      return is_null ? 0 : DatumGetFloat8(arc) / (std::numbers::pi / 2);
    };
    const Spheroid measured{radius(1), 3 * radius(2) - 2 * radius(1)};
    // On a flatter body the shortest path would have left the equator.
    if (measured.polar_radius > 0.55 * measured.equatorial_radius) spheroid = measured;
  }
  SPI_finish();
  if (needs_snapshot) PopActiveSnapshot();
  return spheroid;
}

struct Measurement {
  int32_t srid;
  std::optional<Spheroid> spheroid;
  TimestampTz statement;
};

}  // namespace

std::optional<Spheroid> spheroid_of(int32_t srid) {
  // Like PostGIS, we keep a spheroid for the session. A missing one may be added at any time.
  static std::vector<Measurement> known;
  if (srid <= 0) srid = kDefaultSrid;
  for (const Measurement& entry : known) {
    if (entry.srid != srid) continue;
    if (entry.spheroid || entry.statement == GetCurrentStatementStartTimestamp()) {
      return entry.spheroid;
    }
  }
  const std::optional<Spheroid> spheroid = call(measure, srid);
  std::erase_if(known, [&](const Measurement& entry) { return entry.srid == srid; });
  known.push_back({srid, spheroid, GetCurrentStatementStartTimestamp()});
  return spheroid;
}

double angle_covering(int32_t srid, double metres) {
  const std::optional<Spheroid> spheroid = spheroid_of(srid);
  return spheroid ? spheroid->angle_covering(metres) : HUGE_VAL;
}

}  // namespace geoshard::pg
