#pragma once

// Waiting for nodes. Every wait keeps all of the backend's connections moving, and can be cancelled
// unless interrupts are held.

#include <functional>
#include <span>

#include "extension/pg/remote/connection.hpp"

namespace geoshard::pg {

/// Returns false if the deadline came first. A node that stays silent fails its replies, so a
/// condition on those comes true even without a deadline.
bool wait_until(const std::function<bool()>& condition,
                Clock::time_point deadline = Clock::time_point::max());

/// Waits for the replies, and throws the first error as soon as there is one.
void await(std::span<const ReplyPtr> replies);
const Reply& await(const ReplyPtr& reply);

/// Waits until all that was sent has left this process; throws if the connection has broken.
void flush(Connection& connection);

/// Stops the statement that `reply` belongs to, by a cancel unless it ends at once. In a
/// transaction block that aborts the block.
void stop(Connection& connection, const ReplyPtr& reply);

}  // namespace geoshard::pg
