#pragma once

#include <string>
#include <utility>
#include <vector>

namespace geoshard::pg {

using ConnectionOptions = std::vector<std::pair<std::string, std::string>>;

/// Adds to the user's libpq options those that pin a node's session, so that the SQL we send means
/// the same whatever the node's defaults are. `last_schema` is added to the search path.
ConnectionOptions with_session_options(ConnectionOptions options, bool is_read_only,
                                       const char* last_schema = nullptr);

}  // namespace geoshard::pg
