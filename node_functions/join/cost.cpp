#include "node_functions/join/cost.hpp"

#include "node_functions/join/plan.hpp"
#include "node_functions/join/row.hpp"
#include "node_functions/join/selectivity.hpp"

extern "C" {
#include <catalog/pg_am_d.h>
#include <optimizer/cost.h>
#include <optimizer/optimizer.h>
#include <optimizer/restrictinfo.h>
}

namespace geoshard::node {
namespace {

// Measured, in multiples of cpu_operator_cost, against sequential scans of cached tables.
constexpr double kSetUp = 2000;
constexpr double kBuildRow = 12;
constexpr double kBuildByte = 0.04;
constexpr double kSharedByte = 0.15;
constexpr double kProbeRow = 5;
constexpr double kProbeByte = 0.02;
constexpr double kRowOnSphere = 35;
constexpr double kSpilledRow = 10;
constexpr double kSpilledByte = 0.1;
constexpr double kCandidate = 8;
constexpr double kIndexSearch = 1200;
constexpr double kFruitlessIndexSearch = 200;
constexpr double kIndexCandidate = 200;
constexpr double kGeographyFactor = 5;
/// In multiples of parallel_setup_cost. A worker must load PostGIS and all its libraries.
constexpr double kLoadLibraries = 3;

double share_of_one_worker(const Path* partial) {
  const double workers = partial->parallel_workers;
  return 1 / (workers + (parallel_leader_participation ? std::max(0.0, 1 - 0.3 * workers) : 0));
}

double stored_bytes(const Path* input) { return input->pathtarget->width + 1.0 * sizeof(Row); }

double footprint(const Path* input) {
  constexpr int kWidestPointRow = 80;
  const int width = input->pathtarget->width;
  return stored_bytes(input) + Row::kIndexBytes +
         static_cast<double>(width > kWidestPointRow ? Row::shape_bytes(width) : 0);
}

bool any_searches_spatial_index(const List* paths) SERVER_STYLE {
  for (const auto* path : pg::each<Path>(paths)) {
    if (searches_spatial_index(path)) return true;
  }
  return false;
}

}  // namespace

bool searches_spatial_index(const Path* path) SERVER_STYLE {
  if (path->param_info == nullptr) return false;
  switch (nodeTag(path)) {
    case T_IndexPath: {
      const Oid method = reinterpret_cast<const IndexPath*>(path)->indexinfo->relam;
      return method == GIST_AM_OID || method == SPGIST_AM_OID;
    }
    case T_BitmapHeapPath:
      return searches_spatial_index(reinterpret_cast<const BitmapHeapPath*>(path)->bitmapqual);
    case T_BitmapAndPath:
      return any_searches_spatial_index(reinterpret_cast<const BitmapAndPath*>(path)->bitmapquals);
    case T_AppendPath:
      return any_searches_spatial_index(reinterpret_cast<const AppendPath*>(path)->subpaths);
    case T_MemoizePath:
      return searches_spatial_index(reinterpret_cast<const MemoizePath*>(path)->subpath);
    case T_NestPath:
      return searches_spatial_index(reinterpret_cast<const JoinPath*>(path)->outerjoinpath);
    default:
      return false;
  }
}

JoinCosts::JoinCosts(PlannerInfo* root, RelOptInfo* join, JoinType type,
                     const SpatialCondition* condition) SERVER_STYLE : root_(root),
                                                                       join_(join),
                                                                       type_(type),
                                                                       condition_(condition),
                                                                       rows_(join->rows) {
  const double first = condition->first.rel->rows;
  const double second = condition->second.rel->rows;
  candidates_ = first * second * candidate_selectivity(root, condition);
  rows_ = std::min(rows_, 2 * (first + second));
}

void JoinCosts::estimate(const Arrangement& arrangement, Path* path) const SERVER_STYLE {
  const Path* build = arrangement.build;
  const Path* probe = arrangement.probe;
  const double share = arrangement.is_partial ? share_of_one_worker(probe) : 1;
  const double build_rows = arrangement.build_side->rel->rows;
  const double build_bytes = build_rows * stored_bytes(build);
  const double probe_bytes = probe->rows * stored_bytes(probe);

  double before = kSetUp + build_rows * kBuildRow +
                  build_bytes * (arrangement.shares_build ? kSharedByte : kBuildByte);
  double during = probe->rows * kProbeRow + probe_bytes * kProbeByte;
  if (condition_->clause.on_geography) {
    before += build_rows * kRowOnSphere;
    during += probe->rows * kRowOnSphere;
  }
  if (build_rows * footprint(build) > static_cast<double>(MemoryBudget::current().build)) {
    before += 2 * (build_rows * kSpilledRow + build_bytes * kSpilledByte);
    during += probe->rows * kSpilledRow + probe_bytes * kSpilledByte;
  }
  const double candidates = candidates_ * share;
  during += candidates * kCandidate * (condition_->clause.on_geography ? kGeographyFactor : 1);

  QualCost guards;
  QualCost filters;
  cost_qual_eval(&guards, condition_->guards, root_);
  cost_qual_eval(&filters, list_concat_copy(condition_->filters, condition_->output_quals), root_);
  const QualCost& target = path->pathtarget->cost;

  path->rows = clamp_row_est(rows_ * share);
  path->startup_cost = build->total_cost + probe->startup_cost + before * cpu_operator_cost +
                       guards.startup + filters.startup + target.startup +
                       (arrangement.is_partial ? kLoadLibraries * parallel_setup_cost : 0);
  path->total_cost =
      path->startup_cost + probe->total_cost - probe->startup_cost + during * cpu_operator_cost +
      candidates * guards.per_tuple +
      std::min(path->rows, candidates) * (cpu_tuple_cost + filters.per_tuple + target.per_tuple);
}

IndexLoop JoinCosts::index_loop(const RelOptInfo* outer,
                                const RelOptInfo* inner) const SERVER_STYLE {
  const ConditionSide& inner_side =
      inner == condition_->first.rel ? condition_->first : condition_->second;
  IndexLoop best;
  for (auto* path : pg::each<Path>(inner->pathlist)) {
    if (!searches_spatial_index(path) || !bms_is_subset(PATH_REQ_OUTER(path), outer->relids)) {
      continue;
    }
    double search = kIndexSearch;
    Cost unindexed = 0;
    if (IsA(path, AppendPath)) {
      for (const auto* member :
           pg::each<Path>(reinterpret_cast<const AppendPath*>(path)->subpaths)) {
        search += kFruitlessIndexSearch;
        if (!searches_spatial_index(member)) {
          unindexed += member->parent->rows * kIndexCandidate / 4 * cpu_operator_cost;
        }
      }
    }
    // The index also finds the rows that the input's own filters then reject.
    double candidates =
        candidates_ * std::max(1.0, unfiltered_rows(root_, inner_side) / inner->rows);
    if (type_ == JOIN_SEMI || type_ == JOIN_ANTI)
      candidates = std::min(candidates, 2 * outer->rows);
    const double work = (outer->rows * search + candidates * kIndexCandidate) *
                        (condition_->clause.on_geography ? kGeographyFactor : 1);

    QualCost others;
    cost_qual_eval(&others, list_concat_copy(condition_->filters, condition_->output_quals), root_);
    const double per_row = cpu_tuple_cost + others.per_tuple + join_->reltarget->cost.per_tuple;
    const Cost cost = outer->cheapest_total_path->total_cost + work * cpu_operator_cost +
                      outer->rows * unindexed + std::min(rows_, candidates_) * per_row;
    if (cost < best.cost) best = {path, cost};
  }
  return best;
}

bool JoinCosts::has_selective_equality() const SERVER_STYLE {
  const RelOptInfo* first = condition_->first.rel;
  const RelOptInfo* second = condition_->second.rel;
  const auto joins = [](const RestrictInfo* clause, const RelOptInfo* left,
                        const RelOptInfo* right) {
    return bms_is_subset(clause->left_relids, left->relids) &&
           bms_is_subset(clause->right_relids, right->relids);
  };
  double pairs = first->rows * second->rows;
  bool found = false;
  for (auto* clause :
       pg::each<RestrictInfo>(list_concat_copy(condition_->guards, condition_->filters))) {
    if (!clause->can_join || !OidIsValid(clause->hashjoinoperator) ||
        !(joins(clause, first, second) || joins(clause, second, first))) {
      continue;
    }
    found = true;
    pairs *= pair_selectivity(root_, condition_, clause);
  }
  return found && pairs <= 2 * std::max(first->rows, second->rows);
}

}  // namespace geoshard::node
