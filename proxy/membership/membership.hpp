#pragma once

#include <span>
#include <vector>

#include "extension/pg/remote/reply.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Keeps nodes from being added, repointed or removed until the transaction ends. Whatever changes
/// the global index calls this first.
void hold_membership();

std::vector<NodeId> node_ids();
/// The same, but throws if there are none.
std::vector<NodeId> require_nodes();

/// Runs the statements on all these nodes at once, in this transaction, and waits for them.
std::vector<pg::ReplyPtr> run_on_nodes(std::span<const NodeId> nodes,
                                       const std::vector<pg::Statement>& group);

/// Throws if there is none of that name.
Member existing_node(const std::string& name);

/// A drained node gets no fragments from maintenance or from the draining of another, until a user
/// puts it back in use. kEveryNode stands for all.
void set_drained(NodeId node, bool is_drained);
std::vector<NodeId> undrained_node_ids();

/// Throws unless the user is a superuser or has the privileges of the role geoshard_admin.
void require_admin(const char* action = "manage nodes");

}  // namespace geoshard::proxy
