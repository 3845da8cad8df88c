#pragma once

#include <algorithm>
#include <cstdint>

namespace geoshard::node {

/// What EXPLAIN ANALYZE shows.
struct JoinStatistics {
  uint64_t candidate_pairs = 0;
  uint64_t matches = 0;
  uint64_t left_to_postgis = 0;
  uint64_t batches = 0;
  uint64_t spilled_bytes = 0;
  // The most of any scan in any process.
  uint64_t partitions = 0;
  uint64_t peak_memory_bytes = 0;

  void add(const JoinStatistics& other) {
    candidate_pairs += other.candidate_pairs;
    matches += other.matches;
    left_to_postgis += other.left_to_postgis;
    batches += other.batches;
    spilled_bytes += other.spilled_bytes;
    partitions = std::max(partitions, other.partitions);
    peak_memory_bytes = std::max(peak_memory_bytes, other.peak_memory_bytes);
  }
};

}  // namespace geoshard::node
