// distribute and replicate. All their work, on the nodes too, is part of the caller's transaction.

#include "proxy/distribute/distribute.hpp"

#include <cmath>

#include "extension/core/index/copies.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/analyze/row_estimate.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/distribute/fragment_loader.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/distribute/row_facts.hpp"
#include "proxy/distribute/shell.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <access/table.h>
#include <access/xact.h>
#include <commands/vacuum.h>
#include <executor/executor.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

using Stage = DistributeProgress::Stage;

/// The planner goes on using the shell's statistics.
void analyze(Relation table) SERVER_STYLE {
  VacuumParams parameters{.options = VACOPT_ANALYZE, .log_min_duration = -1};
  PushActiveSnapshot(GetLatestSnapshot());
  analyze_rel(RelationGetRelid(table), nullptr, &parameters, NIL, true, nullptr);
  PopActiveSnapshot();
  CommandCounterIncrement();
}

/// For a table whose rows say nothing. Degrees in the wider domain merely get coarse keys, whereas
/// metres in the narrower would all get the same.
Box declared_domain(Relation table, AttrNumber attnum) {
  if (attnum == 0) return kDegreesDomain;
  const auto* column = TupleDescAttr(RelationGetDescr(table), attnum - 1);
  int32 typmod = column->atttypmod;
  const Oid type = pg::call(getBaseTypeAndTypmod, column->atttypid, &typmod);
  const pg::Postgis postgis = *pg::call(pg::find_postgis);
  const std::string schema = quoted_name(pg::call(get_namespace_name, postgis.schema));
  const bool in_degrees =
      type == postgis.geography ||
      sql_value("SELECT 1 FROM " + schema + ".spatial_ref_sys WHERE srid = " + schema +
                    ".postgis_typmod_srid($1::int) AND proj4text LIKE '%+proj=longlat%'",
                {std::to_string(typmod)});
  return in_degrees ? kDegreesDomain : kMetresDomain;
}

struct Plan {
  uint64_t rows;
  RowWeigher weigher;
  Placement placement;
  std::vector<Fragment> fragments;  // one for each segment
  std::optional<CellMap> cells;     // if the table is cloned
};

Plan make_plan(Relation table, const DistributeOptions& options, const TableFacts& facts,
               const std::vector<NodeId>& nodes) {
  const Rescan<RowFacts> rows = facts.rescan();
  const Survey found = survey(rows);
  std::optional<Box> domain = options.extent ? options.extent : found.domain;
  if (options.colocation) domain = options.colocation->layout->keys.domain();
  if (!domain) domain = declared_domain(table, options.geom_attnum);
  Plan plan{found.rows, RowWeigher(options.weight, rows, found.rows, *domain)};

  if (options.colocation) {
    const Layout& other = *options.colocation->layout;
    plan.placement = {options.method, other.keys};
    for (const Layout::Range& range : other.ranges) {
      const Fragment& twin = other.fragments[range.fragment];
      plan.placement.segments.push_back({range.start});
      plan.fragments.push_back({.id = twin.id, .node = twin.node, .storage = new_storage()});
    }
    return plan;
  }

  const int node_count = static_cast<int>(nodes.size());
  const int count = options.fragments.value_or(default_fragment_count(found, node_count));
  plan.placement = place(rows, plan.weigher, options.method, *domain, count, node_count);
  for (const Segment& segment : plan.placement.segments) {
    plan.fragments.push_back({.id = static_cast<FragmentId>(plan.fragments.size() + 1),
                              .node = options.is_replicated ? kEveryNode : nodes[segment.node],
                              .storage = new_storage()});
  }
  return plan;
}

CellMap cells_of(const Placement& placement) {
  std::vector<Position> starts;
  for (const Segment& segment : placement.segments) starts.push_back(segment.start);
  return {placement.keys, std::move(starts)};
}

TableId record_table(Relation table, const DistributeOptions& options, const Plan& plan) {
  using std::to_string;
  return std::stoi(*sql_value(
      R"(
      INSERT INTO geoshard_internal.distributed_table
        (shell, is_replicated, geom_attnum, method, key_function, key_space, weight, boundary,
         fill_factor, initial_rows, has_extent, colocation)
      VALUES ($1::oid, $2::boolean, nullif($3::int, 0), $4, nullif($5::oid, 0), $6::bytea, $7,
              $11, nullif($8::int, 0), $10::bigint, $12::boolean,
              coalesce(nullif($9::int, 0), nextval('geoshard_internal.colocation')))
      RETURNING table_id)",
      {to_string(table->rd_id), options.is_replicated ? "t" : "f", to_string(options.geom_attnum),
       method_name(options.method), to_string(options.key_function),
       to_hex(plan.placement.keys.encode()), options.weight_name, to_string(options.fill_factor),
       to_string(options.colocation ? options.colocation->group : 0), to_string(plan.rows),
       options.is_cloned ? "clone" : "home", options.extent ? "t" : "f"}));
}

/// Returns the fragments as the nodes have built them.
std::vector<Fragment> send_rows(Relation table, TableId id, const TableFacts& facts,
                                const Plan& plan, const FragmentDefinition& definition,
                                const std::vector<NodeId>& nodes, DistributeProgress& progress) {
  EState* executor = pg::call(CreateExecutorState);
  DirectoryBuilder directory(table, id, static_cast<int64_t>(plan.rows) + 1, executor);
  FragmentLoader loader(definition, plan.fragments, nodes);

  const std::vector<AttrNumber>& attnums = definition.columns().attnums;
  std::vector<Datum> values(attnums.size());
  const auto nulls = std::make_unique<bool[]>(attnums.size());
  std::vector<double> loads(plan.fragments.size());
  const std::optional<CellMap>& cells = plan.cells;
  const int geometry = definition.geom_position() - 1;
  TableFacts::Cursor cursor(facts);
  progress.begin(Stage::kSending, static_cast<int64_t>(plan.rows));
  scan_rows(table, [&](TupleTableSlot* row) {
    const RowFacts& known = cursor.next();
    const Position position = plan.placement.position(known);
    const size_t target = plan.placement.segment_of(position);
    for (size_t i = 0; i < attnums.size(); ++i) {
      values[i] = row->tts_values[attnums[i] - 1];
      nulls[i] = row->tts_isnull[attnums[i] - 1];
    }
    if (cells) {
      loader.add_cloned(target, position, values.data(), nulls.get());
      for (const size_t other : copies_of(*cells, values[geometry], nulls[geometry], target)) {
        loader.add_cloned(other, {position.key, copy_id(position.row_id)}, values.data(),
                          nulls.get());
      }
    } else {
      loader.add(target, position, values.data(), nulls.get());
    }
    directory.add(row, position);
    loads[target] += plan.weigher(known);
    ResetPerTupleExprContext(executor);
    progress.count_row();
  });

  loader.end_rows();
  run_sql(
      "UPDATE geoshard_internal.distributed_table SET directory = $1::oid "
      "WHERE table_id = $2::int",
      {std::to_string(directory.finish()), std::to_string(id)});
  pg::call(FreeExecutorState, executor);
  progress.begin(Stage::kIndexing);
  std::vector<Fragment> fragments = loader.await_fragments();
  for (size_t i = 0; i < fragments.size(); ++i) fragments[i].load = loads[i];
  return fragments;
}

Relation open_local_table(FunctionCallInfo fcinfo, const char* command) {
  if (PG_ARGISNULL(0)) throw Error(sqlstate::kNullValueNotAllowed, "tbl must not be null");
  hold_membership();
  Relation table = open_to_manage(PG_GETARG_OID(0), command);
  check_can_be_shell(table);
  return table;
}

}  // namespace

void distribute(Relation table, const DistributeOptions& options) {
  const std::vector<NodeId> nodes = require_nodes();
  run_on_nodes(nodes, {{"SELECT"}});  // finds a node that is down before any work is done
  if (!options.is_replicated && !options.colocation) set_drained(kEveryNode, false);
  const FragmentDefinition definition(table, options.geom_attnum, options.fill_factor, nodes);
  // As in any maintenance, the owner's index expressions and method run with the owner's rights.
  pg::run_as(table->rd_rel->relowner, [&] {
    pg::call(analyze, table);
    DistributeProgress progress(RelationGetRelid(table));
    progress.begin(Stage::kScanning, std::llround(table->rd_rel->reltuples));
    const TableFacts facts(table, options, progress);
    progress.begin(Stage::kPlacing);
    Plan plan = make_plan(table, options, facts, nodes);
    if (options.is_cloned) plan.cells = cells_of(plan.placement);
    const TableId id = record_table(table, options, plan);
    const std::vector<Fragment> fragments =
        send_rows(table, id, facts, plan, definition, nodes, progress);
    for (size_t i = 0; i < fragments.size(); ++i) {
      record_fragment(id, fragments[i], plan.placement.segments[i].start);
    }
    replace_storage(table, [] {});
    add_guards(table);
    pg::call(set_row_estimate, table, static_cast<double>(plan.rows));
    publish_layout(id, RelationGetRelid(table));
  });
  pg::call(table_close, table, NoLock);
}

}  // namespace geoshard::proxy

using namespace geoshard::proxy;

GEOSHARD_FUNCTION(geoshard_distribute) {
  Relation table = open_local_table(fcinfo, "distribute");
  distribute(table, distribute_options(table, fcinfo));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_replicate) {
  Relation table = open_local_table(fcinfo, "replicate");
  distribute(table, replicate_options(table));
  PG_RETURN_VOID();
}
