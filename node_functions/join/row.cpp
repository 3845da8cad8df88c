#include "node_functions/join/row.hpp"

extern "C" {
#include <access/detoast.h>
}

namespace geoshard::node {

// This reads only the header of a stored value, and cannot raise.
size_t Row::key_size() const { return toast_raw_datum_size(PointerGetDatum(key())); }

size_t Row::prepared_bytes() const {
  const size_t expanded = key_size();
  const bool is_in_place = !VARATT_IS_COMPRESSED(key()) && !VARATT_IS_EXTERNAL(key());
  return shape_bytes(expanded) + (is_in_place ? 0 : expanded);
}

}  // namespace geoshard::node
