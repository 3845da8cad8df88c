#pragma once

#include <string>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/connection.hpp"

namespace geoshard::pg {

/// Each node is a SQL/MED server. The proxy has a mapping for PUBLIC on it, since every session
/// reaches a node as the same role; a node has one for that role on each of its peers.
inline std::string server_name_on_proxy(const std::string& node) { return "geoshard node " + node; }
inline std::string server_name_on_node(const std::string& node) { return "geoshard peer " + node; }

/// The options of the server and of the mapping for `role`, or else for PUBLIC.
NodeAddress read_node_address(const std::string& node, const std::string& server, Oid role);

/// Changes whenever a server or a mapping may have.
uint64_t node_address_generation();

}  // namespace geoshard::pg
