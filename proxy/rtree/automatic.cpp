#include "proxy/rtree/automatic.hpp"

#include <algorithm>
#include <climits>

#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/stages.hpp"
#include "proxy/rebalance/writer_pause.hpp"
#include "proxy/rtree/build.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <storage/lmgr.h>
#include <utils/guc.h>
#include <utils/snapmgr.h>
#include <utils/timestamp.h>
}

namespace geoshard::proxy {
namespace {

using std::chrono::seconds;

constexpr seconds kLookAgain(5);
/// A part waits a second more for each so many rows. Packing is some fifty times as fast, so
/// however writes are spaced, rebuilding takes a small share of a node's time.
constexpr int64_t kRowsPerQuietSecond = 50000;

int rebuild_delay_seconds = 0;

seconds time_until_due(const FragmentState& state) {
  const seconds delay(rebuild_delay_seconds + state.rows / kRowsPerQuietSecond);
  if (!state.quiet_since) return std::max(delay, kLookAgain);
  return delay - seconds((GetCurrentTimestamp() - *state.quiet_since) / USECS_PER_SEC);
}

bool is_due(const FragmentState& state) { return time_until_due(state) <= seconds(0); }

/// Of the first stale part; nothing if all are fresh.
std::optional<seconds> time_until_due(TableId table) {
  std::optional<seconds> soonest;
  for (const auto& [id, state] : read_fragment_states(table, pg::call(GetActiveSnapshot))) {
    if (!state.is_fresh)
      soonest = std::min(soonest.value_or(seconds::max()), time_until_due(state));
  }
  return soonest;
}

/// It gives way as autovacuum does, since readers queue behind waiting DDL.
bool try_to_rebuild(TableId table, Oid shell) {
  struct GivesWay : std::exception {};
  hold_membership();
  if (!pg::call(ConditionalLockRelationOid, shell, ShareUpdateExclusiveLock)) return false;
  const std::string method = read_tree_method(table, nullptr);
  if (method.empty()) return true;
  try {
    build_rtree(table, method, {is_due, [] {
                                  if (is_waited_for()) throw GivesWay();
                                }});
  } catch (const GivesWay&) {
    return false;
  }
  return true;
}

std::optional<seconds> rebuild_quiet_parts() {
  if (rebuild_delay_seconds < 0) return std::nullopt;
  Stages stages = Stages::in_worker(kLookAgain);
  std::vector<pg::TextRow> tables;
  stages.run([&] {
    tables = run_sql(
        "SELECT table_id, shell::oid FROM geoshard_internal.rtree "
        "JOIN geoshard_internal.distributed_table USING (table_id)");
  });
  std::optional<seconds> next;
  for (const pg::TextRow& row : tables) {
    const TableId table = std::stoi(*row[0]);
    std::optional<seconds> wait;
    stages.run([&] { wait = time_until_due(table); });
    if (wait && *wait <= seconds(0)) {
      stages.attempt([&] { return try_to_rebuild(table, to_oid(*row[1])); });
      wait = kLookAgain;
    }
    if (wait) next = std::min(next.value_or(seconds::max()), *wait);
  }
  return next;
}

}  // namespace

void install_rtree_maintenance() SERVER_STYLE {
  DefineCustomIntVariable(
      "geoshard.rtree_rebuild_delay",
      "Maintenance rebuilds a stale part of an R-tree once its fragment has been quiet this long.",
      "-1 turns automatic rebuilding off.", &rebuild_delay_seconds, 10, -1, INT_MAX / 1000,
      PGC_SUSET, GUC_UNIT_S, nullptr, nullptr, nullptr);
  register_maintenance(rebuild_quiet_parts);
}

}  // namespace geoshard::proxy
