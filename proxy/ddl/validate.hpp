#pragma once

// The server has checked a new constraint against the empty shell. These check the real rows, by
// a query that runs on the nodes where it can, and raise the server's own errors.

#include <string>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace geoshard::proxy {

void validate_not_null(Relation shell, AttrNumber attnum);
/// `expression` is as pg_constraint stores it.
void validate_check(Relation shell, const std::string& name, const std::string& expression);

}  // namespace geoshard::proxy
