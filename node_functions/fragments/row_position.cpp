// Functions that a move, a split or a check applies to each row of a fragment.

#include "extension/core/balance/pieces.hpp"
#include "extension/core/index/cover.hpp"
#include "extension/pg/rows/row_facts.hpp"

extern "C" {
#include <access/htup_details.h>
#include <utils/typcache.h>
}

namespace geoshard::node {
namespace {

/// An argument that is the same from row to row is decoded once.
template <class T>
const T& decoded_argument(FunctionCallInfo fcinfo, int number) {
  using Known = std::pair<std::optional<std::string>, T>;
  void*& extra = fcinfo->flinfo->fn_extra;
  if (extra == nullptr) extra = pg::make_owned<Known>(fcinfo->flinfo->fn_mcxt);
  Known& known = *static_cast<Known*>(extra);
  const std::string_view bytes = pg::varlena_bytes(PG_GETARG_DATUM(number));
  if (known.first != bytes) known = {std::string(bytes), T::decode(bytes)};
  return known.second;
}

struct Fields {
  TupleDesc columns;
  Datum* values;
  bool* nulls;
};

Fields fields_of(Datum record) SERVER_STYLE {
  HeapTupleHeader header = DatumGetHeapTupleHeader(record);
  TupleDesc columns =
      lookup_rowtype_tupdesc(HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));
  const Fields fields{columns, pg::allocate<Datum>(columns->natts),
                      pg::allocate<bool>(columns->natts)};
  HeapTupleData tuple{.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
  heap_deform_tuple(&tuple, columns, fields.values, fields.nulls);
  return fields;
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_row_facts) {
  const Fields fields = pg::call(fields_of, PG_GETARG_DATUM(0));
  const int geometry = std::max(PG_GETARG_INT32(1), 0) - 1;
  if (geometry < 0 || geometry >= fields.columns->natts ||
      !pg::call(pg::find_postgis)->is_spatial(TupleDescAttr(fields.columns, geometry)->atttypid)) {
    throw Error(sqlstate::kDatatypeMismatch, "the row has no geometry at that position");
  }
  const RowFacts facts =
      pg::row_facts(fields.columns, fields.values, fields.nulls, geometry, PG_GETARG_BOOL(2));
  return pg::call([&] {
    ReleaseTupleDesc(fields.columns);
    return PointerGetDatum(
        cstring_to_text_with_len(reinterpret_cast<const char*>(&facts), sizeof facts));
  });
}

GEOSHARD_FUNCTION(geoshard_row_key) {
  const Box box = coordinate_box(pg::stored_geometry_header(PG_GETARG_DATUM(0)));
  PG_RETURN_INT64(decoded_argument<KeySpace>(fcinfo, 1).key(box));
}

GEOSHARD_FUNCTION(geoshard_is_covered) {
  const Cover& cover = decoded_argument<Cover>(fcinfo, 1);
  PG_RETURN_BOOL(cover.holds(pg::stored_geometry_header(PG_GETARG_DATUM(0))));
}

GEOSHARD_FUNCTION(geoshard_piece_of) {
  const Position position{PG_GETARG_INT64(0), PG_GETARG_INT64(1)};
  PG_RETURN_INT32(static_cast<int32>(decoded_argument<Pieces>(fcinfo, 2).piece_of(position)));
}

}  // namespace geoshard::node
