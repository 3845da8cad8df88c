#include "extension/pg/bridge.hpp"

/// The step of the aggregate any_value. It is strict, so the first value is its first state.
GEOSHARD_FUNCTION(geoshard_node_keep_first) { return PG_GETARG_DATUM(0); }
