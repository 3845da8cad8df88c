#pragma once

// Which partitions of the PL/Proxy cluster a call must go to.

#include <optional>
#include <vector>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

struct Area {
  Datum shape;  // a geometry or a geography
  bool is_geography;
  double distance;
};

/// Those that may hold rows of the table within the area or, without one, any of its rows.
/// Checks that the user may read the table, and keeps its columns from changing.
std::vector<int> partitions_for(Oid shell, const std::optional<Area>& area);

/// PL/Proxy has connections of its own, which would wait for this transaction's locks for ever.
void refuse_if_redefined(const TableInfo& table);

}  // namespace geoshard::proxy
