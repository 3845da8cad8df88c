#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "extension/core/bytes.hpp"

namespace geoshard {

/// What a query cost one node. It is the trailer of the query's last batch.
struct NodeStatistics {
  struct Counters {
    double elapsed_ms = 0;
    double cpu_ms = 0;
    uint64_t tasks = 0;
    uint64_t rows_sent = 0;
    uint64_t bytes_sent = 0;
    uint64_t rows_fetched = 0;
    uint64_t bytes_fetched = 0;
    uint64_t candidate_pairs = 0;
    uint64_t matches = 0;
    uint64_t bytes_spilled = 0;
    // Of an R-tree join.
    uint64_t filter_load = 0;  // the trees' nodes that were opened
    uint64_t pairs_found = 0;
    uint64_t pairs_assigned = 0;
    uint64_t refinement_load = 0;
  };

  Counters own;
  /// The CPU time that each peer, by name, spent on this node's fetches.
  std::map<std::string, double> peer_cpu_ms;

  void add(const NodeStatistics& other) {
    own.elapsed_ms += other.own.elapsed_ms;
    own.cpu_ms += other.own.cpu_ms;
    own.tasks += other.own.tasks;
    own.rows_sent += other.own.rows_sent;
    own.bytes_sent += other.own.bytes_sent;
    own.rows_fetched += other.own.rows_fetched;
    own.bytes_fetched += other.own.bytes_fetched;
    own.candidate_pairs += other.own.candidate_pairs;
    own.matches += other.own.matches;
    own.bytes_spilled += other.own.bytes_spilled;
    own.filter_load += other.own.filter_load;
    own.pairs_found += other.own.pairs_found;
    own.pairs_assigned += other.own.pairs_assigned;
    own.refinement_load += other.own.refinement_load;
    for (const auto& [peer, cpu_ms] : other.peer_cpu_ms) peer_cpu_ms[peer] += cpu_ms;
  }

  [[nodiscard]] std::string encode() const {
    std::string out;
    append_value(out, own);
    for (const auto& [peer, cpu_ms] : peer_cpu_ms) {
      append_string(out, peer);
      append_value(out, cpu_ms);
    }
    return out;
  }

  static NodeStatistics decode(std::string_view bytes) {
    ByteReader reader(bytes, "statistics of a node");
    NodeStatistics statistics{.own = reader.read<Counters>()};
    while (!reader.at_end()) {
      const std::string peer(reader.read_string());
      statistics.peer_cpu_ms[peer] = reader.read<double>();
    }
    return statistics;
  }
};

}  // namespace geoshard
