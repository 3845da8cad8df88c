#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/tupdesc.h>
}

namespace geoshard::pg {

/// The size of a row's first `count` values, uncompressed: the measure of the global index's
/// `bytes`. It does not depend on how the row is stored, and reads nothing out of line.
inline size_t row_bytes(TupleDesc columns, int count, const Datum* values, const bool* nulls) {
  size_t bytes = 0;
  for (int i = 0; i < count; ++i) {
    const auto* column = TupleDescAttr(columns, i);
    if (nulls[i] || column->attisdropped) continue;
    bytes += column->attlen > 0 ? column->attlen : toast_raw_datum_size(values[i]);
  }
  return bytes;
}

}  // namespace geoshard::pg
