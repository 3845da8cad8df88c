#include "node_functions/nearest/ruler.hpp"

#include "extension/core/nearest/sphere_distance.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"
#include "node_functions/nearest/row_index.hpp"

namespace geoshard::node::nearest {
namespace {

std::optional<planar::Point> as_planar_point(const StoredGeometry& geometry) {
  if (!geometry.is_point()) return std::nullopt;
  const planar::Point point{geometry.as_point().x(0), geometry.as_point().y(0)};
  return point.is_in_range() ? std::optional(point) : std::nullopt;
}

}  // namespace

Ruler::Ruler(const NearestPlan& plan) : plan_(plan) {
  pg::call(fmgr_info, plan.function, &function_);
}

void Ruler::aim_from(Datum probe) {
  auto* stored = reinterpret_cast<varlena*>(DatumGetPointer(probe));
  if (VARATT_IS_COMPRESSED(stored) || VARATT_IS_EXTERNAL(stored)) {
    stored = pg::call(pg_detoast_datum, stored);
  }
  probe_datum_ = PointerGetDatum(stored);
  const StoredGeometry& geometry = probe_.emplace(pg::varlena_bytes(probe_datum_));
  box_ = search_box(geometry);

  if (is_planar()) {
    point_ = as_planar_point(geometry);
    if (point_) return;
    arena_.reset();
    planar_shape_ = arena_.make<planar::Shape>(geometry, arena_);
    return;
  }
  sphere_shape_.emplace(geometry);
  const Spheroid spheroid = pg::spheroid_of(geometry.srid()).value_or(Spheroid{});
  const bool on_spheroid = plan_.measure == Measure::kSpheroid && plan_.use_spheroid;
  const double radius = on_spheroid ? spheroid.least_radius() : spheroid.mean_radius();
  metres_per_radian_ = std::max(0.0, radius * (1 - 1e-9));
}

Distance Ruler::estimate(Page& page, uint32_t row) {
  const StoredGeometry key = page.record(row).geometry();
  if (key.srid() != srid()) return {0, false};
  if (!is_planar()) {
    const double angle = key.is_point() ? least_angle(SphereShape(key), *sphere_shape_)
                                        : least_angle(page.sphere_shape(row), *sphere_shape_);
    return {angle * metres_per_radian_, false};
  }
  if (const std::optional<planar::Point> point = as_planar_point(key)) {
    return point_ ? planar::distance(*point, *point_) : planar::distance(*planar_shape_, *point);
  }
  planar::Shape& shape = page.planar_shape(row);
  return point_ ? planar::distance(shape, *point_) : planar::distance(shape, *planar_shape_);
}

std::optional<double> Ruler::ask_postgis(Page& page, uint32_t row) {
  const Record& record = page.record(row);
  const StoredGeometry key = record.geometry();
  if (plan_.measure == Measure::kSphere && key.srid() == srid() &&
      key.is_point() != probe_->is_point()) {
    if (key.is_point()) {
      const Datum edges = nearest_edges(*sphere_shape_, SphereShape(key));
      if (edges != 0) return call_function(record.key(), edges);
    } else if (const Datum edges = nearest_edges(page.sphere_shape(row), *sphere_shape_)) {
      return call_function(edges, probe_datum_);
    }
  }
  return call_function(record.key(), probe_datum_);
}

/// Zero if PostGIS needs the whole shape.
Datum Ruler::nearest_edges(const SphereShape& shape, const SphereShape& point) {
  // From the heap, and so aligned.
  edges_.reserve(256);
  edges_.assign(VARHDRSZ, '\0');
  if (!append_nearest_edges(edges_, shape, point, srid())) return 0;
  SET_VARSIZE(edges_.data(), edges_.size());
  return PointerGetDatum(edges_.data());
}

std::optional<double> Ruler::call_function(Datum key, Datum probe) {
  return pg::call([&]() -> std::optional<double> {
    LOCAL_FCINFO(call, 3);
    InitFunctionCallInfoData(*call, &function_, function_.fn_nargs, InvalidOid, nullptr, nullptr);
    call->args[0] = {plan_.key_is_left ? key : probe, false};
    call->args[1] = {plan_.key_is_left ? probe : key, false};
    call->args[2] = {BoolGetDatum(plan_.use_spheroid), false};
    const Datum distance = FunctionCallInvoke(call);
    return call->isnull ? std::nullopt : std::optional(DatumGetFloat8(distance));
  });
}

}  // namespace geoshard::node::nearest
