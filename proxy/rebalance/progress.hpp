#pragma once

// What geoshard.rebalance_progress shows of this backend.

#include <cmath>
#include <cstdint>

#include "proxy/catalog/catalog.hpp"
#include "proxy/monitor/progress_slot.hpp"

namespace geoshard::proxy {

enum class Phase : uint8_t { kWaiting, kCutting, kCopying, kCatchingUp, kSwitching };

struct Progress {
  /// Shows the phase together with the fields as they are.
  void report(Phase phase) const {
    slot.show(ProgressSlot::Work::kRebalance, shell,
              {static_cast<int64_t>(phase), fragment, source, target, fragments_done,
               fragments_total, std::llround(bytes_done), std::llround(bytes_total)});
  }

  Oid shell = InvalidOid;
  FragmentId fragment = 0;
  NodeId source = 0;
  NodeId target = 0;
  int64_t fragments_done = 0;
  int64_t fragments_total = 0;
  /// Of what changes nodes, in all the tables of the group.
  double bytes_done = 0;
  double bytes_total = 0;
  ProgressSlot slot;
};

}  // namespace geoshard::proxy
