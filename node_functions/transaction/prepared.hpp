#pragma once

#include <vector>

#include "extension/core/transaction/view.hpp"
#include "extension/pg/bridge.hpp"

namespace geoshard::node {

struct PreparedTransaction {
  GlobalId id;
  TransactionId node_xid;
};

/// The origin's prepared transactions in this database.
std::vector<PreparedTransaction> list_prepared(Origin origin);

/// Waits for those that have already ended on the proxy, as far as the view knows.
void await_finished_transactions(const View& view);

}  // namespace geoshard::node
