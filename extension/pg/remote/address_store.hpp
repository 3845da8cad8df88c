#pragma once

// Writes the servers and mappings that node_address.hpp reads. No SQL is involved, and no error
// quotes a connection string, so a password cannot reach a log this way.

#include <string>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/session_options.hpp"

namespace geoshard::pg {

/// Takes keywords or a URI.
ConnectionOptions parse_conninfo(const std::string& conninfo);
std::string format_conninfo(const ConnectionOptions& options);

/// Replaces the server, which then belongs to the current user and to `extension`, and has one
/// mapping: for `role`, or for PUBLIC if that is invalid.
void store_address(const char* extension, const std::string& server, Oid role,
                   const ConnectionOptions& options);

/// Does nothing if there is no such server.
void drop_address(const std::string& server);

}  // namespace geoshard::pg
