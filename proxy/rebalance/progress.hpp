#pragma once

// What geoshard.rebalance_progress shows of this backend.

#include <cstdint>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

enum class Phase : uint8_t { kWaiting, kCutting, kCopying, kCatchingUp, kSwitching };

struct Progress {
  Progress() = default;
  ~Progress();
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  /// Shows the phase together with the fields as they are.
  void report(Phase phase) const;

  Oid shell = InvalidOid;
  FragmentId fragment = 0;
  NodeId source = 0;
  NodeId target = 0;
  int64_t fragments_done = 0;
  int64_t fragments_total = 0;
  /// Of what changes nodes, in all the tables of the group.
  double bytes_done = 0;
  double bytes_total = 0;
};

}  // namespace geoshard::proxy
