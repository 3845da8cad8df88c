#include "node_functions/join/selectivity.hpp"

#include <cmath>

extern "C" {
#include <access/table.h>
#include <access/tableam.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

constexpr int kSampleRows = 64;
/// Shapes this detailed are taken for regions or networks, which cover their ground.
constexpr int kDetailedKeyBytes = 1024;
/// The coverage of fewer rows says nothing.
constexpr double kFewRows = 8;
constexpr double kMetresPerDegree = 111000;

/// What PostGIS answers when it has no statistics, or cannot use them.
bool is_default(Selectivity selectivity) { return selectivity == 0.001 || selectivity == 0.3; }

/// Null unless the key is a column.
RelOptInfo* table_of(PlannerInfo* root, const ConditionSide& side) SERVER_STYLE {
  return IsA(side.key, Var) ? find_base_rel(root, castNode(Var, side.key)->varno) : nullptr;
}

/// In the units of the coordinates; zero if it is not known yet.
double planned_distance(PlannerInfo* root, const SpatialCondition* condition) SERVER_STYLE {
  const Node* value = estimate_expression_value(root, pg::as_node(condition->distance));
  if (value == nullptr || !IsA(value, Const) || castNode(Const, value)->constisnull) return 0;
  const double distance = std::max(0.0, DatumGetFloat8(castNode(Const, value)->constvalue));
  return condition->clause.on_geography ? distance / kMetresPerDegree : distance;
}

/// Judged by the table's first rows.
double sample_coverage(Oid table, AttrNumber column, double rows, double distance) SERVER_STYLE {
  Relation relation = table_open(table, NoLock);
  TupleTableSlot* slot = table_slot_create(relation, nullptr);
  TableScanDesc scan =
      table_beginscan_strat(relation, GetActiveSnapshot(), 0, nullptr, true, false);
  Box extent;
  double area = 0;
  int seen = 0;
  for (; seen < kSampleRows && table_scan_getnextslot(scan, ForwardScanDirection, slot); ++seen) {
    bool is_null = false;
    const Datum key = slot_getattr(slot, column, &is_null);
    if (is_null) continue;
    const Box box =
        pg::entry([&] { return pg::stored_geometry_header(key).box().widened(distance); });
    extent.add(box);
    area += box.area();
  }
  table_endscan(scan);
  ExecDropSingleTupleTableSlot(slot);
  table_close(relation, NoLock);
  return area > 0 ? std::min(1.0, area / extent.area() * rows / seen) : 0;
}

/// The share of its extent that a table's boxes cover: one for a tiling, near zero for a
/// scattering.
double coverage(PlannerInfo* root, const SpatialCondition* condition,
                const ConditionSide& side) SERVER_STYLE {
  const RelOptInfo* table = table_of(root, side);
  if (table == nullptr) return 0;
  const AttrNumber column = castNode(Var, side.key)->varattno;
  if (table->attr_widths[column - table->min_attr] > kDetailedKeyBytes) return 1;

  const RangeTblEntry* entry = root->simple_rte_array[table->relid];
  const bool can_sample = entry->rtekind == RTE_RELATION && entry->relkind == RELKIND_RELATION &&
                          entry->securityQuals == NIL && ActiveSnapshotSet();
  return can_sample ? sample_coverage(entry->relid, column, unfiltered_rows(root, side),
                                      planned_distance(root, condition))
                    : 0;
}

}  // namespace

Selectivity pair_selectivity(PlannerInfo* root, const SpatialCondition* condition,
                             RestrictInfo* clause) SERVER_STYLE {
  SpecialJoinInfo inner_join{.type = T_SpecialJoinInfo,
                             .min_lefthand = condition->first.rel->relids,
                             .min_righthand = condition->second.rel->relids,
                             .syn_lefthand = condition->first.rel->relids,
                             .syn_righthand = condition->second.rel->relids,
                             .jointype = JOIN_INNER};
  return clause_selectivity(root, pg::as_node(clause), 0, JOIN_INNER, &inner_join);
}

double unfiltered_rows(PlannerInfo* root, const ConditionSide& side) SERVER_STYLE {
  const RelOptInfo* table = table_of(root, side);
  if (table == nullptr) return std::max(side.rel->rows, side.rel->tuples);
  double of_members = 0;
  for (const auto* member : pg::each<AppendRelInfo>(root->append_rel_list)) {
    const RelOptInfo* child = root->simple_rel_array[member->child_relid];
    if (member->parent_relid == table->relid && child != nullptr) of_members += child->tuples;
  }
  return std::max({1.0, table->rows, table->tuples, of_members});
}

Selectivity candidate_selectivity(PlannerInfo* root,
                                  const SpatialCondition* condition) SERVER_STYLE {
  const double first = unfiltered_rows(root, condition->first);
  const double second = unfiltered_rows(root, condition->second);
  const double fewer = std::min(first, second);
  // Between one pair for each row of the smaller table and one for each of the larger.
  const Selectivity scattered = 1 / std::sqrt(first * second);
  // Each row of the larger table that lies on covered ground has a pair.
  const Selectivity covering =
      coverage(root, condition, first <= second ? condition->first : condition->second) / fewer;
  const Selectivity ours = std::max(scattered, covering);
  const Selectivity ceiling = pair_selectivity(root, condition, condition->source);
  return is_default(ceiling) && fewer >= kFewRows ? ours : std::min(ours, ceiling);
}

}  // namespace geoshard::node
