#include "proxy/rebalance/automatic.hpp"

#include <algorithm>
#include <climits>
#include <set>

#include "extension/core/placement/placement.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/plans.hpp"
#include "proxy/rebalance/spare_storage.hpp"
#include "proxy/rebalance/tighten.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <utils/guc.h>
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;
using std::chrono::seconds;

constexpr seconds kRetryWhenBusy = 5s;
/// Smaller fragments are split only if the setting says so.
constexpr double kLeastOutgrown = 0x1p20;

int max_fragment_kilobytes = 0;
double auto_threshold = 0;
int auto_measure = 0;

/// A fragment is scanned some time after a delete: longer the more it has, so that scans take a
/// small share of a node's time.
std::optional<seconds> tighten_loose_fragments() {
  Stages stages = Stages::in_worker(1s);
  std::vector<pg::TextRow> loose;
  stages.run([&] {
    loose = run_sql(R"(
        SELECT shell::oid, fragment, round(rows / 5000.0 - extract(epoch FROM now() - loose_since))
        FROM geoshard_internal.fragment JOIN geoshard_internal.distributed_table USING (table_id)
        WHERE loose_since IS NOT NULL)");
  });
  std::optional<seconds> next;
  for (const pg::TextRow& row : loose) {
    const seconds wait(std::stoll(*row[2]));
    if (wait <= 0s && tighten(stages, to_oid(*row[0]), std::stoi(*row[1]))) continue;
    next = std::min(next.value_or(seconds::max()), wait > 0s ? wait : kRetryWhenBusy);
  }
  return next;
}

/// A node that was drained is not filled again unasked.
std::vector<NodeId> nodes_for(std::span<const Parcel> parcels) {
  std::set<NodeId> nodes;
  for (const Parcel& parcel : parcels) nodes.insert(parcel.node);
  for (const NodeId node : undrained_node_ids()) nodes.insert(node);
  return {nodes.begin(), nodes.end()};
}

/// The cuts of a table that had few of its rows when it was distributed say little, so its
/// fragments are also kept within twice the size that distribute would choose now.
std::vector<Move> split_outgrown(std::span<const Parcel> parcels, bool has_blind_cuts) {
  const std::vector<NodeId> nodes = nodes_for(parcels);
  double limit = 1024.0 * max_fragment_kilobytes;
  Survey table;
  for (const Parcel& parcel : parcels) table.bytes += parcel.volume;
  if (has_blind_cuts) {
    const double usual =
        table.bytes / default_fragment_count(table, static_cast<int>(nodes.size()));
    limit = std::min(limit, std::max(2 * usual, kLeastOutgrown));
  }
  // Pieces are half the limit, and must not be too many.
  const auto room = static_cast<double>(kMostFragments - std::ssize(parcels));
  if (room <= 0) return {};
  return plan_splits(parcels, nodes, std::max(limit, 4 * table.bytes / room));
}

/// It goes well below the threshold, so that the next few writes do not call for more.
Planner rebalance_if_skewed() {
  return [has_begun = false](std::span<const Parcel> parcels) mutable {
    const std::vector<NodeId> nodes = nodes_for(parcels);
    if (skew(parcels, nodes) < auto_threshold) return std::vector<Move>();
    return std::exchange(has_begun, true) ? std::vector<Move>()
                                          : plan_rebalance(parcels, nodes, auto_threshold / 2);
  };
}

std::optional<seconds> balance_groups() {
  Stages stages = Stages::in_worker(5s);
  std::vector<pg::TextRow> groups;
  stages.run([&] {
    groups = run_sql(R"(
        SELECT min(shell::oid), sum(rows) > 10 * sum(initial_rows), sum(largest)
        FROM geoshard_internal.distributed_table
        JOIN (SELECT table_id, sum(rows) AS rows, max(bytes) AS largest
              FROM geoshard_internal.fragment GROUP BY table_id) sizes USING (table_id)
        WHERE NOT is_replicated GROUP BY colocation)");
  });
  bool is_done = true;
  for (const pg::TextRow& group : groups) {
    const Oid shell = to_oid(*group[0]);
    const bool has_blind_cuts = group[1] == "t";
    const double largest = std::stod(*group[2]);
    if (max_fragment_kilobytes > 0 && (largest > 1024.0 * max_fragment_kilobytes ||
                                       (has_blind_cuts && largest > kLeastOutgrown))) {
      is_done &= follow_plans(stages, {shell, Measure::kBytes, true}, [&](auto parcels) {
        return split_outgrown(parcels, has_blind_cuts);
      });
    }
    if (auto_threshold > 0) {
      is_done &= follow_plans(stages, {shell, static_cast<Measure>(auto_measure), true},
                              rebalance_if_skewed());
    }
  }
  if (!is_done) return kRetryWhenBusy;
  return std::nullopt;
}

}  // namespace

void install_rebalancing() SERVER_STYLE {
  static const config_enum_entry kMeasures[] = {{"bytes", static_cast<int>(Measure::kBytes)},
                                                {"load", static_cast<int>(Measure::kLoad)},
                                                {"rows", static_cast<int>(Measure::kRows)},
                                                {}};
  DefineCustomIntVariable(
      "geoshard.max_fragment_size", "Maintenance splits a fragment that outgrows this.",
      "Zero turns all automatic splitting off.", &max_fragment_kilobytes, 2 * 1024 * 1024, 0,
      INT_MAX, PGC_SUSET, GUC_UNIT_KB, nullptr, nullptr, nullptr);
  DefineCustomRealVariable("geoshard.auto_rebalance_threshold",
                           "Maintenance rebalances a table whose skew reaches this.",
                           "Zero turns automatic rebalancing off.", &auto_threshold, 0, 0, 1,
                           PGC_SUSET, 0, nullptr, nullptr, nullptr);
  DefineCustomEnumVariable("geoshard.auto_rebalance_measure",
                           "What automatic rebalancing makes equal.", nullptr, &auto_measure,
                           static_cast<int>(Measure::kBytes), kMeasures, PGC_SUSET, 0, nullptr,
                           nullptr, nullptr);
  register_maintenance(tighten_loose_fragments);
  register_maintenance(balance_groups);
  register_maintenance(drop_unneeded_storage);
}

}  // namespace geoshard::proxy
