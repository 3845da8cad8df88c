#include <algorithm>
#include <cmath>
#include <limits>

#include "proxy/planner/planner.hpp"
#include "proxy/planner/remote_path.hpp"
#include "proxy/write/row_locks.hpp"

extern "C" {
#include <access/transam.h>
#include <optimizer/optimizer.h>
#include <optimizer/plancat.h>
#include <parser/parsetree.h>
#include <utils/fmgroids.h>
}

namespace geoshard::proxy {
namespace {

/// As the server assumes of a table that it has never measured: it may have been loaded since.
constexpr double kRowsIfUnknown = 1000;
constexpr double kRowOverhead = 40;

/// A clause that could leak stays on the proxy if one of a lower security level does.
void divide_clauses(const RelOptInfo* rel, RemoteRel* remote) SERVER_STYLE {
  List* shippable = NIL;
  Index lowest_local = std::numeric_limits<Index>::max();
  for (auto* clause : pg::each<RestrictInfo>(rel->baserestrictinfo)) {
    if (is_shippable(clause->clause, rel->relids)) {
      shippable = lappend(shippable, clause);
    } else {
      lowest_local = std::min(lowest_local, clause->security_level);
    }
  }
  for (auto* clause : pg::each<RestrictInfo>(shippable)) {
    if (clause->security_level <= lowest_local || clause->leakproof) {
      remote->filters = lappend(remote->filters, clause);
    }
  }
  remote->local_clauses = list_difference_ptr(rel->baserestrictinfo, remote->filters);
}

/// The statistics know a large value only by the size of its pointer.
double width_with_large_values(const RelOptInfo* rel, const TableInfo& table) SERVER_STYLE {
  const bool reads_geometry = table.geom_attnum != InvalidAttrNumber &&
                              rel->attr_widths[table.geom_attnum - rel->min_attr] > 0;
  if (!reads_geometry || table.rows <= 0) return rel->reltarget->width;
  const double unexplained =
      table.bytes / table.rows - kRowOverhead - get_relation_data_width(table.shell, nullptr);
  return rel->reltarget->width + std::max(unexplained, 0.0);
}

void take_sample(const TableSampleClause* sample, RemoteRel* remote) SERVER_STYLE {
  if (sample->tsmhandler != F_BERNOULLI && sample->tsmhandler != F_SYSTEM) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("this TABLESAMPLE method is not supported on distributed tables"),
            errhint("Use BERNOULLI or SYSTEM."));
  }
  remote->sample_percent = static_cast<Expr*>(linitial(sample->args));
  remote->sample_seed = sample->repeatable != nullptr
                            ? sample->repeatable
                            : pg::as_expr(makeFuncExpr(F_RANDOM, FLOAT8OID, NIL, InvalidOid,
                                                       InvalidOid, COERCE_EXPLICIT_CALL));
}

}  // namespace

void describe_table(RelOptInfo* rel, const TableInfo& table) SERVER_STYLE {
  rel->tuples = table.rows > 0 ? table.rows : kRowsIfUnknown;
  rel->pages = static_cast<BlockNumber>(std::clamp(std::ceil(table.bytes / BLCKSZ), 1.0, 1e9));
  // The shell's indexes are empty. Only what they prove, or have statistics of, is of use.
  List* informative = NIL;
  for (auto* index : pg::each<IndexOptInfo>(rel->indexlist)) {
    if (index->unique || index->indexprs != NIL) informative = lappend(informative, index);
  }
  rel->indexlist = informative;
}

void add_scan_paths(PlannerInfo* root, RelOptInfo* rel, const TableInfo& table) SERVER_STYLE {
  plan_row_locks(root, rel, table);
  RemoteRel* remote = new_remote_rel({.kind = RemoteRel::Kind::kTable,
                                      .relids = rel->relids,
                                      .rows = rel->rows,
                                      .width = width_with_large_values(rel, table),
                                      .table = table,
                                      .range_entry = rel->relid,
                                      .startup_cost = kRoundTripCost});
  if (!table.is_replicated) remote->anchor = remote;
  divide_clauses(rel, remote);
  if (remote->local_clauses != NIL) {
    remote->rows = clamp_row_est(
        rel->tuples * clauselist_selectivity(root, remote->filters, 0, JOIN_INNER, nullptr));
  }
  if (const auto* sample = planner_rt_fetch(rel->relid, root)->tablesample) {
    take_sample(sample, remote);
  }

  rel->fdw_private = remote;
  rel->pathlist = rel->partial_pathlist = NIL;
  rel->consider_parallel = false;
  add_remote_paths(root, rel);
}

}  // namespace geoshard::proxy
