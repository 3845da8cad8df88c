#pragma once

#include <string>
#include <utility>
#include <vector>

namespace geoshard::pg {

using ConnectionOptions = std::vector<std::pair<std::string, std::string>>;

/// Adds to the user's libpq options those that pin a node's session, so that the SQL we send means
/// the same whatever the node's defaults are.
ConnectionOptions with_session_options(ConnectionOptions options, bool is_read_only);

/// The same for PL/Proxy's connections, which run users' SQL and leave the check of versions to
/// the node.
ConnectionOptions with_plproxy_options(ConnectionOptions options, const std::string& node);

}  // namespace geoshard::pg
