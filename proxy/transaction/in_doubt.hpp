#pragma once

// The transactions that are prepared on a node, and how to finish them.

#include <vector>

#include "extension/pg/remote/connection.hpp"
#include "proxy/transaction/decisions.hpp"

namespace geoshard::proxy {

/// Asks for this origin's prepared transactions, as rows of a global id and a time.
pg::Statement list_prepared_statement();

/// The global id that a row begins with, if it is one.
std::optional<GlobalId> global_id_in(const pg::TextRow& row);

/// Ends a prepared transaction, unless it is undecided. That fails if another process came first.
pg::ReplyPtr send_outcome(pg::Connection& connection, const GlobalId& id, Outcome outcome);

/// Finishes the node's decided transactions, and waits for that.
void resolve_now(pg::Connection& connection);

}  // namespace geoshard::proxy
