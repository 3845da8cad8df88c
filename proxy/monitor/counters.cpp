#include "proxy/monitor/counters.hpp"

#include <algorithm>
#include <array>
#include <unordered_map>

#include "extension/core/join/node_statistics.hpp"
#include "extension/pg/shared_memory.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/monitor/result_rows.hpp"

extern "C" {
#include <storage/spin.h>
#include <utils/timestamp.h>
}

namespace geoshard::proxy {
namespace {

using Counter = pg::Traffic::Counter;

/// Of all databases together. Beyond that, the node that was looked up longest ago starts anew, so
/// removed nodes and dropped databases need no cleaning up.
constexpr size_t kMostNodes = 1024;

struct NodeCounters {
  pg::Traffic traffic;
  Counter rows_fetched;
  Counter bytes_fetched;
  Counter tasks;
  Counter candidate_pairs;
  Counter matches;
  Counter elapsed_us;
  Counter cpu_us;
  std::atomic<TimestampTz> reset_at;

  /// In the order of the function's columns.
  auto all() {
    return std::array{&traffic.connections,
                      &traffic.queries,
                      &traffic.errors,
                      &traffic.rows_sent,
                      &traffic.bytes_sent,
                      &traffic.rows_received,
                      &traffic.bytes_received,
                      &rows_fetched,
                      &bytes_fetched,
                      &tasks,
                      &candidate_pairs,
                      &matches,
                      &elapsed_us,
                      &cpu_us};
  }

  void reset(TimestampTz now) {
    for (Counter* counter : all()) *counter = 0;
    reset_at = now;
  }
};

struct Registry {
  Registry() { SpinLockInit(&lock); }

  slock_t lock;  // for changes to keys and looked_up_at
  std::array<std::atomic<uint64_t>, kMostNodes> keys{};
  std::array<TimestampTz, kMostNodes> looked_up_at{};
  std::array<NodeCounters, kMostNodes> counters{};
};

size_t claim_slot(Registry& registry, uint64_t key) {
  const TimestampTz now = GetCurrentTimestamp();
  SpinLockAcquire(&registry.lock);
  size_t slot = std::find(registry.keys.begin(), registry.keys.end(), key) - registry.keys.begin();
  if (slot == kMostNodes) {
    slot = std::ranges::min_element(registry.looked_up_at) - registry.looked_up_at.begin();
    registry.keys[slot] = key;
    registry.counters[slot].reset(now);
  }
  registry.looked_up_at[slot] = now;
  SpinLockRelease(&registry.lock);
  return slot;
}

NodeCounters& counters_of(NodeId node) {
  static std::unordered_map<NodeId, size_t> slots;
  Registry& registry = *pg::SharedMemory<Registry>::get();
  const uint64_t key = uint64_t{MyDatabaseId} << 32 | static_cast<uint32_t>(node);
  size_t& slot = slots[node];
  if (registry.keys[slot] != key) slot = claim_slot(registry, key);
  return registry.counters[slot];
}

void list_counters(ResultRows result) {
  for (const Member& node : read_nodes()) {
    NodeCounters& counters = counters_of(node.id);
    pg::TextRow row{node.name, std::to_string(counters.reset_at - SetEpochTimestamp())};
    for (const Counter* counter : counters.all()) row.emplace_back(std::to_string(*counter));
    result.add(row);
  }
}

}  // namespace

void install_counters() noexcept { pg::SharedMemory<Registry>::request("geoshard counters"); }

pg::Traffic& traffic_of(NodeId node) { return counters_of(node).traffic; }

void count_query(NodeId node, const NodeStatistics& statistics) {
  NodeCounters& counters = counters_of(node);
  const NodeStatistics::Counters& own = statistics.own;
  counters.rows_fetched += own.rows_fetched;
  counters.bytes_fetched += own.bytes_fetched;
  counters.tasks += own.tasks;
  counters.candidate_pairs += own.candidate_pairs;
  counters.matches += own.matches;
  counters.elapsed_us += static_cast<uint64_t>(own.elapsed_ms * 1e3);
  counters.cpu_us += static_cast<uint64_t>(own.cpu_ms * 1e3);
}

void reset_counters(NodeId node) { counters_of(node).reset(GetCurrentTimestamp()); }

}  // namespace geoshard::proxy

using namespace geoshard::proxy;

GEOSHARD_FUNCTION(geoshard_node_statistics) {
  list_counters(ResultRows(fcinfo));
  return 0;
}

GEOSHARD_FUNCTION(geoshard_reset_node_statistics) {
  for (const Member& node : read_nodes()) reset_counters(node.id);
  PG_RETURN_VOID();
}
