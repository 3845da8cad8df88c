#include "proxy/directory/row_key.hpp"

#include "extension/core/sphere/bounds.hpp"
#include "extension/pg/postgis.hpp"

namespace geoshard::proxy {

KeyFunction::KeyFunction(Oid function) { pg::call(fmgr_info, function, &function_); }

int64_t KeyFunction::operator()(Datum geometry, bool is_null) {
  if (is_null) return 0;
  return pg::call([&] {
    LOCAL_FCINFO(call, 1);
    InitFunctionCallInfoData(*call, &function_, 1, InvalidOid, nullptr, nullptr);
    call->args[0] = {geometry, false};
    const Datum key = FunctionCallInvoke(call);
    return call->isnull ? 0 : DatumGetInt64(key);
  });
}

RowRouter::RowRouter(std::shared_ptr<const Layout> layout) : layout_(std::move(layout)) {
  if (OidIsValid(layout_->key_function)) function_.emplace(layout_->key_function);
}

RowRouter::Home RowRouter::route(Datum geometry, bool is_null, int64_t row_id) {
  Position position{0, row_id};
  if (function_) {
    position.key = (*function_)(geometry, is_null);
  } else if (!is_null) {
    position.key = layout_->keys.key(coordinate_box(pg::stored_geometry_header(geometry)));
  }
  return {position, layout_->home(position)};
}

std::vector<size_t> copies_of(const CellMap& cells, Datum geometry, bool is_null, size_t home) {
  if (is_null) return {};
  const StoredGeometry header = pg::stored_geometry_header(geometry);
  std::vector<size_t> ranges = cells.touched(coordinate_box(header), header.is_geodetic());
  std::erase(ranges, home);
  return ranges;
}

}  // namespace geoshard::proxy
