#include "proxy/dispatch/reach.hpp"

#include <cmath>

#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"

namespace geoshard::proxy {
namespace {

constexpr int32_t kDefaultGeographySrid = 4326;

int32_t shared_srid(int32_t a, int32_t b, bool on_geography) {
  const auto effective = [&](int32_t srid) {
    return on_geography && srid == 0 ? kDefaultGeographySrid : srid;
  };
  return common_srid(effective(a), effective(b));
}

Cover cover_of(const Value& shape) {
  CoverBuilder builder;
  if (!shape.is_null) builder.add(pg::stored_geometry(shape.datum));
  return std::move(builder).finish();
}

double planar_gap(const Box& a, const Box& b) {
  const auto gap = [](double low, double high) { return std::max(0.0, low - high); };
  return std::hypot(gap(a.xmin, b.xmax) + gap(b.xmin, a.xmax),
                    gap(a.ymin, b.ymax) + gap(b.ymin, a.ymax));
}

/// The largest of a series of distances within which the cover has nothing.
double gap_on_sphere(const Cover& cover, const Box& shape, int32_t srid) {
  const auto has_row_within = [&](double metres) {
    const SphereBounds near = sphere_bounds(shape, pg::angle_covering(srid, metres));
    return std::any_of(cover.boxes.begin(), cover.boxes.end(),
                       [&](const Box& box) { return near.meets(footprint(box, true)); });
  };
  for (double metres = 1e7; metres > 10; metres /= 2) {
    if (!has_row_within(metres)) return metres;
  }
  return 0;
}

}  // namespace

std::optional<Reach> reach_of(const Proximity& proximity, const Values& values, int32_t srid,
                              int32_t other_srid) {
  double distance = 0;
  if (proximity.distance != kNone) {
    const Value& value = values[proximity.distance];
    distance = value.is_null ? 0 : DatumGetFloat8(value.datum);
    if (!value.is_known || !(distance >= 0)) return std::nullopt;
  }
  const int32_t shared = shared_srid(srid, other_srid, proximity.on_geography);
  if (shared == Cover::kMixedSrids && proximity.predicate != Predicate::kBoxesMeet) {
    return std::nullopt;
  }
  if (!proximity.on_geography) {
    return Reach{.distance = distance, .joins_empties = proximity.predicate == Predicate::kEquals};
  }
  return Reach{.on_sphere = true, .distance = pg::angle_covering(std::max(shared, 0), distance)};
}

std::optional<Region> region_of(const PlanWindow& window, const Values& values,
                                int32_t table_srid) {
  if (!values[window.shape].is_known) return std::nullopt;
  const Cover shape = cover_of(values[window.shape]);
  const auto reach = reach_of(window.proximity, values, table_srid, shape.srid);
  return reach ? std::optional(Region::around(shape, *reach)) : std::nullopt;
}

double distance_at_least(const Cover& cover, const PlanWindow& window, const Values& values) {
  const Cover shape = cover_of(values[window.shape]);
  const int32_t srid = shared_srid(cover.srid, shape.srid, window.proximity.on_geography);
  if (shape.boxes.empty() || srid == Cover::kMixedSrids) return 0;
  if (window.proximity.on_geography) return gap_on_sphere(cover, shape.boxes.front(), srid);
  double least = HUGE_VAL;
  for (const Box& box : cover.boxes) least = std::min(least, planar_gap(box, shape.boxes.front()));
  // PostGIS rounds as it measures, by an amount that grows with the coordinates.
  const Box& box = shape.boxes.front();
  return least * (1 - 1e-9) - 1e-9 * (std::abs(box.centre_x()) + std::abs(box.centre_y()));
}

}  // namespace geoshard::proxy
