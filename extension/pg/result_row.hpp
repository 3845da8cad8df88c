#pragma once

// The results of SQL-callable functions. No value is NULL.

#include <initializer_list>
#include <string_view>

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

/// Serves for text too.
Datum bytea_datum(std::string_view bytes);

/// For a function with OUT parameters.
Datum result_row(FunctionCallInfo fcinfo, std::initializer_list<Datum> values);

/// For a function that has called InitMaterializedSRF.
void add_result_row(FunctionCallInfo fcinfo, std::initializer_list<Datum> values);

}  // namespace geoshard::pg
