#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

enum class JoinStrategy : uint8_t { kAuto, kFragments, kRTree };

JoinStrategy join_strategy();
int refine_heuristic();

void define_join_settings() SERVER_STYLE;

}  // namespace geoshard::proxy
