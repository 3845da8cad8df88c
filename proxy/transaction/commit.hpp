#pragma once

// The two phases of a commit, on either side of the proxy's own.

#include <map>

#include "proxy/transaction/remote_transaction.hpp"

namespace geoshard::proxy {

using RemoteTransactions = std::map<NodeId, RemoteTransaction>;

/// Throws unless every node has prepared.
void prepare_all(RemoteTransactions& transactions);

/// Waits a limited time, and returns whether every node confirmed the end.
bool finish_all(RemoteTransactions& transactions, bool commits);

/// Has the background workers see to what a transaction has left on its nodes.
void request_cleanup(bool has_committed, bool is_finished) noexcept;

}  // namespace geoshard::proxy
