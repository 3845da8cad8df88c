#include "proxy/transaction/node_sessions.hpp"

#include <map>

#include "extension/pg/remote/node_address.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {
namespace {

struct NodeSession {
  ConnectionPtr connection;
  uint64_t address_generation = 0;
};

/// Never destroyed: a connection's destructor must not run after the server has shut down.
std::map<NodeId, NodeSession>& sessions() {
  static auto* all = new std::map<NodeId, NodeSession>;
  return *all;
}

pg::NodeAddress address_of(NodeId id) {
  for (const Node& node : read_nodes()) {
    if (node.id != id) continue;
    return pg::read_node_address(node.name, pg::server_name_on_proxy(node.name), InvalidOid);
  }
  throw Error(sqlstate::kSerializationFailure, "a node that this query needs has been removed")
      .with_hint("Retry the transaction.");
}

}  // namespace

ConnectionPtr connection_for_read(NodeId node) {
  NodeSession& session = sessions()[node];
  const uint64_t generation = pg::node_address_generation();
  const bool is_usable = session.connection && !session.connection->has_abandoned_work() &&
                         session.connection->is_usable();
  if (!is_usable || session.address_generation != generation) {
    pg::NodeAddress address = address_of(node);
    if (!is_usable || address != session.connection->address()) {
      session.connection = std::make_shared<pg::Connection>(std::move(address));
    }
    session.address_generation = generation;
  }
  return session.connection;
}

void abandon_read(const ConnectionPtr& connection, const pg::ReplyPtr& reply) {
  pg::stop(*connection, reply);
}

bool was_written(TableId /*table*/) { return false; }

std::string encode_view(Snapshot /*snapshot*/) { return {}; }

}  // namespace geoshard::proxy
