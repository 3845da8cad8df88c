#pragma once

#include "proxy/dispatch/route.hpp"

extern "C" {
#include <nodes/execnodes.h>
}

namespace geoshard::proxy {

/// Runs a child plan to its end and encodes its rows, each with its number as a last column.
/// If `geometry_column` is not kNone, the shipment's cover is of that column.
void collect_shipment(PlanState* child, int geometry_column, Shipment& shipment);

}  // namespace geoshard::proxy
