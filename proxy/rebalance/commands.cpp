// The functions and procedures that users call.

#include <algorithm>
#include <cmath>

#include "extension/core/placement/placement.hpp"
#include "extension/pg/postgis.hpp"
#include "proxy/catalog/access.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/plans.hpp"
#include "proxy/rebalance/tighten.hpp"
#include "proxy/write/backlog.hpp"

extern "C" {
#include <funcapi.h>
#include <storage/lmgr.h>
}

namespace geoshard::proxy {
namespace {

using std::to_string;

TableInfo owned_group(Oid shell) {
  const TableInfo table = managed_table(shell);
  for (const Oid each : group_of(shell)) pg::call(require_owner, each);
  return table;
}

Scale scale_of(Oid shell, Datum measure) {
  const std::string_view name = pg::varlena_bytes(measure);
  if (name == "bytes") return {shell, Measure::kBytes};
  if (name == "load") return {shell, Measure::kLoad};
  if (name == "rows") return {shell, Measure::kRows};
  throw Error(sqlstate::kInvalidParameterValue, "unknown measure \"" + std::string(name) + "\"")
      .with_hint("Use 'bytes', 'load' or 'rows'.");
}

Inventory visible_inventory(const Scale& scale) {
  require_right_to_summarize(managed_table(scale.shell));
  return take_inventory(scale);
}

double checked_threshold(double threshold) {
  if (threshold > 0 && threshold < 1) return threshold;
  throw Error(sqlstate::kInvalidParameterValue, "threshold must be above 0 and below 1")
      .with_hint("It is a share of the mean: 0.05 lets a node hold 5% more or less.");
}

void require_distributed(const TableInfo& table) {
  if (!table.is_replicated) return;
  throw Error(sqlstate::kWrongObjectType, "table " + table_label(table.shell) + " is replicated")
      .with_hint("Every node has all of it, so there is nothing to move or split.");
}

const Parcel& existing_fragment(std::span<const Parcel> parcels, Oid shell, FragmentId id) {
  const auto found = std::find_if(parcels.begin(), parcels.end(),
                                  [&](const Parcel& parcel) { return parcel.fragment == id; });
  if (found != parcels.end()) return *found;
  managed_table(shell);
  throw Error(sqlstate::kUndefinedObject,
              "table " + table_label(shell) + " has no fragment " + to_string(id))
      .with_hint("The view geoshard.global_index lists the fragments.");
}

void check_not_busy(bool has_finished) {
  if (has_finished) return;
  throw Error(sqlstate::kLockNotAvailable, "canceling statement due to lock timeout")
      .with_detail("Another transaction has kept the table, or has written to the fragment.")
      .with_hint("What was done so far has been committed.");
}

void add_plan_row(FunctionCallInfo fcinfo, const Move& move, const char* source, const char* target,
                  double bytes, std::optional<double> colocated_bytes) SERVER_STYLE {
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  Datum values[] = {
      Int32GetDatum(move.fragment), CStringGetTextDatum(source),
      CStringGetTextDatum(target),  Int64GetDatum(std::llround(bytes)),
      BoolGetDatum(move.splits),    Int64GetDatum(std::llround(colocated_bytes.value_or(0)))};
  bool nulls[] = {false, false, false, false, false, !colocated_bytes};
  tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

void rebalance(Stages& stages, const Scale& scale, double threshold) {
  stages.run([&] {
    set_drained(kEveryNode, false);
    hold_membership();
    // Loads, unlike sizes, lag behind writes until then.
    if (pg::call(ConditionalLockRelationOid, scale.shell, ShareUpdateExclusiveLock)) {
      fold_backlog(managed_table(scale.shell));
    }
  });
  check_not_busy(follow_plans(stages, scale, [&](std::span<const Parcel> parcels) {
    return plan_rebalance(parcels, node_ids(), threshold);
  }));
  stages.run([&] {
    const double left = skew(take_inventory(scale).parcels, node_ids());
    if (left < threshold) return;
    pg::call([&] {
      ereport(WARNING,
              errmsg("the skew of table \"%s\" is still %.3g", get_rel_name(scale.shell), left),
              errdetail("Its rows are too few or too large, or it is changing too fast."));
    });
  });
}

/// Several nodes may be drained before any is removed.
std::vector<NodeId> nodes_to_drain_among(const Member& leaving) {
  std::vector<NodeId> nodes = undrained_node_ids();
  std::erase(nodes, leaving.id);
  if (nodes.empty()) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "cannot drain node \"" + leaving.name + "\" because it is the last in use")
        .with_hint(
            "Add a node, fill a drained one with geoshard.rebalance, or undistribute the tables.");
  }
  nodes.push_back(leaving.id);
  return nodes;
}

void drain(Stages& stages, const Member& node) {
  for (std::optional<std::string> shell;;) {
    stages.run([&] {
      set_drained(node.id, true);
      shell = sql_value(R"(
          SELECT shell::oid FROM geoshard_internal.fragment
          JOIN geoshard_internal.distributed_table USING (table_id)
          WHERE node_id = $1::int ORDER BY table_id LIMIT 1)",
                        {to_string(node.id)});
    });
    if (!shell) return;
    check_not_busy(follow_plans(stages, {to_oid(*shell), Measure::kBytes, true}, [&](auto parcels) {
      return plan_drain(parcels, nodes_to_drain_among(existing_node(node.name)), node.id);
    }));
  }
}

/// `pieces_of` is asked again whenever another mover has come first.
Reshaped reshape_one(Stages& stages, const Scale& scale, FragmentId id,
                     const std::function<std::vector<Reshaping::Piece>(const Parcel&)>& pieces_of) {
  Reshaped result = Reshaped::kStale;
  while (result == Reshaped::kStale) {
    Reshaping change{id};
    Progress progress;
    int64_t storage = 0;
    stages.run([&] {
      const Inventory inventory = take_inventory(scale);
      const Parcel& parcel = existing_fragment(inventory.parcels, scale.shell, id);
      change.pieces = pieces_of(parcel);
      storage = inventory.entries.at(id).storage;
      progress.source = parcel.node;
      progress.bytes_total = inventory.entries.at(id).group_bytes;
    });
    if (change.pieces.empty()) return Reshaped::kDone;
    progress.shell = scale.shell;
    progress.fragment = id;
    progress.target = change.pieces.front().node;
    progress.fragments_total = 1;
    if (progress.target == progress.source) progress.bytes_total = 0;
    result = reshape(stages, scale, change, storage, progress);
  }
  check_not_busy(result != Reshaped::kBusy);
  return result;
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_skew) {
  const Scale scale = scale_of(PG_GETARG_OID(0), PG_GETARG_DATUM(1));
  PG_RETURN_FLOAT8(skew(visible_inventory(scale).parcels, node_ids()));
}

GEOSHARD_FUNCTION(geoshard_rebalance_plan) {
  refuse_nulls(fcinfo, {"tbl", "threshold", "measure"});
  const double threshold = checked_threshold(PG_GETARG_FLOAT8(1));
  const Scale scale = scale_of(PG_GETARG_OID(0), PG_GETARG_DATUM(2));
  const Inventory inventory = visible_inventory(scale);
  const std::vector<Oid> group = group_of(scale.shell);
  const bool sees_group = std::all_of(group.begin(), group.end(), [](Oid shell) {
    return pg::call(may_summarize, managed_table(shell));
  });
  std::map<NodeId, std::string> names;
  std::vector<NodeId> nodes;
  for (const Member& node : read_nodes()) {
    names[node.id] = node.name;
    nodes.push_back(node.id);
  }
  pg::call(InitMaterializedSRF, fcinfo, 0);
  for (const Move& move : plan_rebalance(inventory.parcels, nodes, threshold)) {
    const double share =
        move.volume / existing_fragment(inventory.parcels, scale.shell, move.fragment).volume;
    const Inventory::Entry& entry = inventory.entries.at(move.fragment);
    std::optional<double> colocated;
    if (sees_group) colocated = share * (entry.group_bytes - entry.bytes);
    pg::call(add_plan_row, fcinfo, move, names.at(move.source).c_str(),
             names.at(move.target).c_str(), share * entry.bytes, colocated);
  }
  return Datum{0};
}

GEOSHARD_FUNCTION(geoshard_rebalance) {
  refuse_nulls(fcinfo, {"tbl", "threshold", "measure"});
  const double threshold = checked_threshold(PG_GETARG_FLOAT8(1));
  const Scale scale = scale_of(PG_GETARG_OID(0), PG_GETARG_DATUM(2));
  owned_group(scale.shell);
  Stages::in_procedure(fcinfo, "rebalance",
                       [&](Stages& stages) { rebalance(stages, scale, threshold); });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_move_fragment) {
  refuse_nulls(fcinfo, {"tbl", "fragment", "node"});
  const Scale scale{PG_GETARG_OID(0)};
  require_distributed(owned_group(scale.shell));
  const std::string node(pg::varlena_bytes(PG_GETARG_DATUM(2)));
  Stages::in_procedure(fcinfo, "move_fragment", [&](Stages& stages) {
    reshape_one(stages, scale, PG_GETARG_INT32(1), [&](const Parcel& parcel) {
      const NodeId target = existing_node(node).id;
      set_drained(target, false);
      return std::vector<Reshaping::Piece>(target != parcel.node ? 1 : 0, {target, 1});
    });
  });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_split_fragment) {
  refuse_nulls(fcinfo, {"tbl", "fragment", "pieces"});
  const Scale scale{PG_GETARG_OID(0), Measure::kLoad};
  const TableInfo table = owned_group(scale.shell);
  require_distributed(table);
  const FragmentId id = PG_GETARG_INT32(1);
  const int count = PG_GETARG_INT32(2);
  if (count < 2 || count > kMostFragments - table.fragment_count + 1) {
    throw Error(sqlstate::kInvalidParameterValue,
                "pieces must be at least 2, and leave the table at most " +
                    to_string(kMostFragments) + " fragments");
  }
  const auto too_few_rows = [&] {
    return Error(sqlstate::kObjectNotInPrerequisiteState,
                 "fragment " + to_string(id) + " has too few rows to be split that way")
        .with_hint("Each piece needs a row.");
  };
  Stages::in_procedure(fcinfo, "split_fragment", [&](Stages& stages) {
    const Reshaped result = reshape_one(stages, scale, id, [&](const Parcel& parcel) {
      if (parcel.rows < count) throw too_few_rows();
      return std::vector<Reshaping::Piece>(count, {parcel.node, 1});
    });
    if (result == Reshaped::kIndivisible) throw too_few_rows();
  });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_drain_node) {
  refuse_nulls(fcinfo, {"name"});
  require_admin();
  const Member node = existing_node(std::string(pg::varlena_bytes(PG_GETARG_DATUM(0))));
  nodes_to_drain_among(node);
  Stages::in_procedure(fcinfo, "drain_node", [&](Stages& stages) { drain(stages, node); });
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_tighten_extents) {
  refuse_nulls(fcinfo, {"tbl"});
  const Oid shell = managed_table(PG_GETARG_OID(0)).shell;
  pg::call(require_owner, shell);
  const Inventory inventory = take_inventory({shell});
  Stages::in_procedure(fcinfo, "tighten_extents", [&](Stages& stages) {
    for (const Parcel& each : inventory.parcels)
      check_not_busy(tighten(stages, shell, each.fragment));
  });
  PG_RETURN_VOID();
}

}  // namespace geoshard::proxy
