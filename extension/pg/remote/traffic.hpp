#pragma once

#include <atomic>
#include <cstdint>

namespace geoshard::pg {

/// Running totals of connections to one node. Processes may share them.
struct Traffic {
  using Counter = std::atomic<uint64_t>;

  Counter connections;
  Counter queries;
  Counter errors;
  /// Of statements and values, without the protocol's framing.
  Counter bytes_sent;
  Counter bytes_received;
  /// A connection does not look into batches, so its users count these.
  Counter rows_sent;
  Counter rows_received;
};

}  // namespace geoshard::pg
