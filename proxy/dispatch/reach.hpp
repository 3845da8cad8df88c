#pragma once

#include <optional>

#include "extension/core/index/region.hpp"
#include "proxy/dispatch/values.hpp"
#include "proxy/plan/remote_plan.hpp"

namespace geoshard::proxy {

/// Nothing if no pair may be ruled out: for mixed SRIDs or a negative distance PostGIS raises an
/// error, which pruning would hide.
std::optional<Reach> reach_of(const Proximity& proximity, const Values& values, int32_t srid,
                              int32_t other_srid);

/// Where the rows that pass a filter must lie.
std::optional<Region> region_of(const PlanWindow& window, const Values& values, int32_t table_srid);

/// No row of the cover is nearer than this to the window's shape.
double distance_at_least(const Cover& cover, const PlanWindow& window, const Values& values);

}  // namespace geoshard::proxy
