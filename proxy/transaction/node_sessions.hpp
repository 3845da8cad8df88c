#pragma once

// This backend's one session on each node, and that session's part in the local transaction.

#include <string>

#include "extension/core/index/fragment.hpp"
#include "extension/pg/catalog_scan.hpp"
#include "extension/pg/remote/connection.hpp"

namespace geoshard::proxy {

using ConnectionPtr = std::shared_ptr<pg::Connection>;

/// Also starts the background workers. Call it before any part registers a transaction callback.
void install_transactions() SERVER_STYLE;

/// A connection for queries. It may still be connecting, and a failure shows in the replies.
/// No transaction block is opened for a read, but if one is open, the query runs in it.
/// Call it for each query.
ConnectionPtr connection_for_read(NodeId node);

/// Joins the node to this transaction, at no round trip. What is sent next
///  - belongs to the current subtransaction, and to the current command: views show it only after
///    the next CommandCounterIncrement;
///  - runs at READ COMMITTED, and sees all that has committed on the proxy by now.
/// So call it again for each batch, after taking the batch's locks; that is cheap. A statement that
/// fails or is left unfinished dooms the subtransaction, whether or not its reply is looked at.
/// Outside a transaction block, a session on a node is read-only by default.
ConnectionPtr connection_for_write(NodeId node);

/// The command and the subtransaction in which a change was made.
struct WriteMoment {
  CommandId command;
  int nesting;

  static WriteMoment now();
};

/// For changes that have waited in a buffer. No later subtransaction may have used the node.
ConnectionPtr connection_for_write(NodeId node, const WriteMoment& moment);

/// Gives up a query that may still be running, without harm to the transaction.
void abandon_read(const ConnectionPtr& connection, const pg::ReplyPtr& reply);

/// Whether this transaction has changed the table on any node. Peers cannot see such changes, so
/// its rows must then be relayed through the proxy.
bool was_written(TableId table);
void note_written(TableId table);

/// A snapshot of the proxy in the form that makes a node show the same transactions.
std::string encode_view(Snapshot snapshot);

}  // namespace geoshard::proxy
