#pragma once

#include <cstdint>
#include <initializer_list>

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Shows other sessions how far this one has come, through geoshard_internal.progress. The slot is
/// the server's own, so an abort clears it, and a command such as CREATE INDEX takes it over until
/// the next call of show.
class ProgressSlot {
 public:
  /// The views know these numbers.
  enum class Work : uint8_t { kRebalance = 1, kDistribute = 2 };

  ProgressSlot() = default;
  ~ProgressSlot();
  ProgressSlot(const ProgressSlot&) = delete;
  ProgressSlot& operator=(const ProgressSlot&) = delete;

  void show(Work work, Oid table, std::initializer_list<int64_t> fields) const;
};

}  // namespace geoshard::proxy
