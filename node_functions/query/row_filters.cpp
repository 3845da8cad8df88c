// Functions that the proxy's and the peers' queries use in their conditions.

#include "extension/core/index/region.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/row_identity.hpp"

extern "C" {
#include <common/hashfn.h>
#include <nodes/supportnodes.h>
}

namespace geoshard::node {
namespace {

struct CachedRegion {
  explicit CachedRegion(std::string_view encoded) : bytes(encoded), filter(decode(encoded)) {}

  static Region decode(std::string_view encoded) {
    ByteReader reader(encoded, "region");
    Region region = Region::read(reader);
    reader.expect_end();
    return region;
  }

  std::string bytes;
  RegionFilter filter;
  bool is_constant = false;
};

}  // namespace

GEOSHARD_FUNCTION(geoshard_node_meets) {
  auto* cached = static_cast<CachedRegion*>(fcinfo->flinfo->fn_extra);
  if (cached == nullptr) {
    cached = pg::make_owned<CachedRegion>(fcinfo->flinfo->fn_mcxt,
                                          pg::varlena_bytes(PG_GETARG_DATUM(1)));
    const Node* call = fcinfo->flinfo->fn_expr;
    cached->is_constant = call != nullptr && IsA(call, FuncExpr) &&
                          IsA(lsecond(castNode(FuncExpr, call)->args), Const);
    fcinfo->flinfo->fn_extra = cached;
  } else if (!cached->is_constant) {
    const std::string_view region = pg::varlena_bytes(PG_GETARG_DATUM(1));
    if (region != cached->bytes) *cached = CachedRegion(region);
  }
  PG_RETURN_BOOL(
      cached->filter.admits(coordinate_box(pg::stored_geometry_header(PG_GETARG_DATUM(0)))));
}

/// Fragments that lie outside a region are not scanned at all, so most rows pass.
GEOSHARD_FUNCTION(geoshard_node_meets_selectivity) {
  auto* request = reinterpret_cast<SupportRequestSelectivity*>(PG_GETARG_POINTER(0));
  if (!IsA(request, SupportRequestSelectivity)) PG_RETURN_POINTER(nullptr);
  request->selectivity = 0.7;
  PG_RETURN_POINTER(request);
}

GEOSHARD_FUNCTION(geoshard_node_from_stored) {
  if (PG_ARGISNULL(0)) PG_RETURN_NULL();
  pg::stored_geometry(PG_GETARG_DATUM(0)).validate();
  return PG_GETARG_DATUM(0);
}

GEOSHARD_FUNCTION(geoshard_node_row_ctid) {
  auto* tid = static_cast<ItemPointerData*>(pg::call(palloc, sizeof(ItemPointerData)));
  *tid = pg::tid_of_row(PG_GETARG_INT64(0));
  PG_RETURN_POINTER(tid);
}

/// TABLESAMPLE by row identity, so that every node that sees a row decides alike.
GEOSHARD_FUNCTION(geoshard_node_is_sampled) {
  const float4 percent = PG_GETARG_FLOAT4(1);
  if (!(percent >= 0 && percent <= 100)) {
    throw Error("2202H", "sample percentage must be between 0 and 100");
  }
  const Datum key[] = {PG_GETARG_DATUM(0), PG_GETARG_DATUM(2)};
  const uint32_t hash = hash_bytes(reinterpret_cast<const unsigned char*>(key), sizeof key);
  PG_RETURN_BOOL(hash < percent / 100.0 * 0x1p32);
}

}  // namespace geoshard::node
