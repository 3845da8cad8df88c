#pragma once

#include "proxy/catalog/catalog.hpp"
#include "proxy/rebalance/stages.hpp"

namespace geoshard::proxy {

/// Shrinks a fragment's cover to the rows that it has now. Returns false if a lock was not to be
/// had in time.
bool tighten(Stages& stages, Oid shell, FragmentId fragment);

}  // namespace geoshard::proxy
