#pragma once

#include <algorithm>

#include "extension/core/placement/weight.hpp"
#include "extension/core/sphere/bounds.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_bytes.hpp"

namespace geoshard::pg {

/// All but the identity and the given key. `geometry` counts from zero, and is negative for none.
/// Counting vertices means expanding the whole value, so other weights make do with its size.
inline RowFacts row_facts(TupleDesc columns, const Datum* values, const bool* nulls, int geometry,
                          bool counts_vertices) {
  const size_t bytes = row_bytes(columns, columns->natts, values, nulls);
  RowFacts facts{.bytes = static_cast<uint32_t>(std::min<size_t>(bytes, UINT32_MAX))};
  if (geometry < 0 || nulls[geometry]) return facts;
  const Datum value = values[geometry];
  const StoredGeometry shape =
      counts_vertices ? stored_geometry(value) : stored_geometry_header(value);
  facts.box = coordinate_box(shape);
  facts.vertices = static_cast<uint32_t>(
      counts_vertices ? shape.vertex_count() : toast_raw_datum_size(value) / (2 * sizeof(double)));
  return facts;
}

}  // namespace geoshard::pg
