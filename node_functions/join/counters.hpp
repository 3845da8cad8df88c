#pragma once

#include <cstdint>

namespace geoshard::node {

struct JoinCounters {
  uint64_t candidate_pairs = 0;
  uint64_t matches = 0;
  uint64_t spilled_bytes = 0;
};

/// Running totals of this backend's spatial joins. A join has added its own work, and that of its
/// parallel workers, by the time it is shut down.
inline JoinCounters& join_counters() {
  static JoinCounters totals;
  return totals;
}

}  // namespace geoshard::node
