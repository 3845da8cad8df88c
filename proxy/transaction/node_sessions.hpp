#pragma once

// This backend's one session on each node, and that session's part in the local transaction.

#include <string>

#include "extension/core/index/fragment.hpp"
#include "extension/pg/catalog_scan.hpp"
#include "extension/pg/remote/connection.hpp"

namespace geoshard::proxy {

using ConnectionPtr = std::shared_ptr<pg::Connection>;

/// A connection for queries. It may still be connecting, and a failure shows in the replies.
/// No transaction block is opened for a read, but if one is open, the query runs in it.
ConnectionPtr connection_for_read(NodeId node);

/// Gives up a query that may still be running, without harm to the transaction.
void abandon_read(const ConnectionPtr& connection, const pg::ReplyPtr& reply);

/// Whether this transaction has changed the table on any node. Peers cannot see such changes, so
/// its rows must then be relayed through the proxy.
bool was_written(TableId table);

/// A snapshot of the proxy in the form that makes a node show the same transactions.
std::string encode_view(Snapshot snapshot);

}  // namespace geoshard::proxy
