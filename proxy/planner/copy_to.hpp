#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// `COPY table TO` reads the heap without planning, so for a shell it becomes `COPY (SELECT) TO`.
void install_copy_to_hook() SERVER_STYLE;

}  // namespace geoshard::proxy
