#pragma once

#include <vector>

#include "extension/pg/remote/reply.hpp"

namespace geoshard::proxy {

/// Statements that give the rest of a group the resource settings that the user has chosen for the
/// role, database or session. What the proxy's configuration file says is for the proxy alone.
std::vector<pg::Statement> forwarded_settings();

}  // namespace geoshard::proxy
