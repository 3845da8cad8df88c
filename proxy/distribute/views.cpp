// The functions behind the views, and the advisor.

#include "extension/core/placement/advisor.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/result_row.hpp"
#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <funcapi.h>
#include <utils/array.h>
}

using namespace geoshard;

namespace {

std::span<const Datum> elements(Datum array, Oid type, int width, char alignment) {
  Datum* values = nullptr;
  int count = 0;
  pg::call([&] {
    deconstruct_array(DatumGetArrayTypeP(array), type, width, width > 0, alignment, &values,
                      nullptr, &count);
  });
  return {values, static_cast<size_t>(count)};
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_cover_extent) {
  Cover all;
  for (const Datum cover : elements(PG_GETARG_DATUM(0), BYTEAOID, -1, TYPALIGN_INT)) {
    all.add(Cover::decode(pg::varlena_bytes(cover)));
  }
  const Box box = all.extent();
  if (box.is_empty()) PG_RETURN_NULL();
  return pg::result_row(
      fcinfo, {Float8GetDatum(box.xmin), Float8GetDatum(box.ymin), Float8GetDatum(box.xmax),
               Float8GetDatum(box.ymax), Int32GetDatum(std::max(all.srid, 0))});
}

GEOSHARD_FUNCTION(geoshard_cover_boxes) {
  const Cover cover = Cover::decode(pg::varlena_bytes(PG_GETARG_DATUM(0)));
  pg::call(InitMaterializedSRF, fcinfo, 0);
  for (const Box& box : cover.boxes) {
    pg::add_result_row(
        fcinfo, {Float8GetDatum(box.xmin), Float8GetDatum(box.ymin), Float8GetDatum(box.xmax),
                 Float8GetDatum(box.ymax), Int32GetDatum(std::max(cover.srid, 0))});
  }
  return Datum{0};
}

GEOSHARD_FUNCTION(geoshard_key_space_extent) {
  const Box box = KeySpace::decode(pg::varlena_bytes(PG_GETARG_DATUM(0))).domain();
  return pg::call([&] {
    return CStringGetTextDatum(
        psprintf("LINESTRING(%.17g %.17g, %.17g %.17g)", box.xmin, box.ymin, box.xmax, box.ymax));
  });
}

GEOSHARD_FUNCTION(geoshard_advise_fragments) {
  const auto numbers = [&](int argument) {
    return elements(PG_GETARG_DATUM(argument), FLOAT8OID, sizeof(double), TYPALIGN_DOUBLE);
  };
  const auto times = numbers(1);
  const auto pages = numbers(2);
  const auto frequencies = numbers(3);
  if (pages.size() != times.size() || frequencies.size() != times.size()) {
    throw Error(sqlstate::kInvalidParameterValue,
                "query_ms, query_pages and frequency must be of one length");
  }
  std::vector<QueryProfile> workload;
  for (size_t i = 0; i < times.size(); ++i) {
    workload.push_back(
        {DatumGetFloat8(times[i]), DatumGetFloat8(pages[i]), DatumGetFloat8(frequencies[i])});
  }

  const double bytes = pg::call([&] {
    if (proxy::TableInfo table; proxy::find_table(PG_GETARG_OID(0), &table)) return table.bytes;
    return static_cast<double>(
        DatumGetInt64(DirectFunctionCall1(pg_table_size, PG_GETARG_DATUM(0))));
  });
  const Advice advice = advise(workload, PG_GETARG_FLOAT8(4), bytes, BLCKSZ);
  return pg::result_row(fcinfo, {Int32GetDatum(advice.parallelism), Int32GetDatum(advice.fragments),
                                 Float8GetDatum(advice.fragment_bytes)});
}
