#pragma once

#include <vector>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Keeps nodes from being added, repointed or removed until the transaction ends. Whatever changes
/// the global index calls this first.
void hold_membership();

std::vector<NodeId> node_ids();

/// Throws if there is none of that name.
Member existing_node(const std::string& name);

/// Throws unless the user is a superuser or has the privileges of the role geoshard_admin.
void require_admin();

}  // namespace geoshard::proxy
