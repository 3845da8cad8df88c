#pragma once

#include <optional>
#include <string>

#include "extension/pg/remote/connection.hpp"

namespace geoshard::proxy {

struct NodeFacts {
  std::string instance;  // what geoshard_node.instance() gives

  struct Membership {
    std::string cluster;
    std::string name;
    int node;
  };
  std::optional<Membership> membership;
};

/// Throws, saying what to fix, unless the server could be a node of this proxy.
NodeFacts check_node(pg::Connection& connection);

}  // namespace geoshard::proxy
