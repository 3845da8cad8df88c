#include "extension/pg/tree_walk.hpp"
#include "proxy/dispatch/remote_scan.hpp"
#include "proxy/planner/planner.hpp"
#include "proxy/planner/remote_path.hpp"

extern "C" {
#include <jit/jit.h>
#include <optimizer/paths.h>
#include <optimizer/plancat.h>
#include <optimizer/planner.h>
}

namespace geoshard::proxy {
namespace {

planner_hook_type next_planner = nullptr;
get_relation_info_hook_type next_relation_info = nullptr;
set_rel_pathlist_hook_type next_scan_paths = nullptr;
set_join_pathlist_hook_type next_join_paths = nullptr;
create_upper_paths_hook_type next_upper_paths = nullptr;

bool has_client_parameter(Node* node, void* context) SERVER_STYLE {
  if (node == nullptr) return false;
  if (IsA(node, Param)) return castNode(Param, node)->paramkind == PARAM_EXTERN;
  return pg::walk_children(node, has_client_parameter, context);
}

/// A plan that is a single scan on the nodes is the same for all parameters, and prunes as it runs.
/// The plan cache would plan it again and again, because it compares estimated costs.
void favour_generic_scan(Plan* top) SERVER_STYLE {
  if (IsA(top, CustomScan) && castNode(CustomScan, top)->methods == &kRemoteScanMethods &&
      has_client_parameter(pg::as_node(castNode(CustomScan, top)->custom_exprs), nullptr)) {
    top->total_cost = top->startup_cost;
  }
}

PlannedStmt* on_plan(Query* query, const char* text, int options,
                     ParamListInfo parameters) SERVER_STYLE {
  const uint64_t before = remote_plan_count();
  PlannedStmt* statement =
      (next_planner != nullptr ? next_planner : standard_planner)(query, text, options, parameters);
  // The costs that would call for compiling are of work that the nodes do.
  if (remote_plan_count() != before) statement->jitFlags = PGJIT_NONE;
  favour_generic_scan(statement->planTree);
  return statement;
}

void on_relation_info(PlannerInfo* root, Oid relation, bool is_parent,
                      RelOptInfo* rel) SERVER_STYLE {
  if (next_relation_info != nullptr) next_relation_info(root, relation, is_parent, rel);
  TableInfo table{};
  if (find_table(relation, &table)) describe_table(rel, table);
}

void on_scan_paths(PlannerInfo* root, RelOptInfo* rel, Index number,
                   RangeTblEntry* entry) SERVER_STYLE {
  if (next_scan_paths != nullptr) next_scan_paths(root, rel, number, entry);
  TableInfo table{};
  if (entry->rtekind == RTE_RELATION && !entry->inh && !IS_DUMMY_REL(rel) &&
      find_table(entry->relid, &table)) {
    add_scan_paths(root, rel, table);
    expose_constant_conditions(rel);
    recall_join_selectivities(root, rel);
  }
}

void on_join_paths(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, RelOptInfo* inner,
                   JoinType type, JoinPathExtraData* extra) SERVER_STYLE {
  if (next_join_paths != nullptr) next_join_paths(root, join, outer, inner, type, extra);
  add_join_paths(root, join, outer, inner, type, extra->restrictlist);
}

void on_upper_paths(PlannerInfo* root, UpperRelationKind stage, RelOptInfo* input,
                    RelOptInfo* output, void* extra) SERVER_STYLE {
  if (next_upper_paths != nullptr) next_upper_paths(root, stage, input, output, extra);
  if (input == nullptr || remote_rel_of(input) == nullptr || IS_DUMMY_REL(input)) return;
  if (stage == UPPERREL_GROUP_AGG) {
    add_aggregate_paths(root, input, output, static_cast<GroupPathExtraData*>(extra));
  } else if (stage == UPPERREL_DISTINCT) {
    add_distinct_paths(root, input, output);
  }
}

}  // namespace

void install_planner_hooks() SERVER_STYLE {
  RegisterCustomScanMethods(&kRemoteScanMethods);
  RegisterCustomScanMethods(&kRemoteJoinMethods);
  next_planner = std::exchange(planner_hook, on_plan);
  next_relation_info = std::exchange(get_relation_info_hook, on_relation_info);
  next_scan_paths = std::exchange(set_rel_pathlist_hook, on_scan_paths);
  next_join_paths = std::exchange(set_join_pathlist_hook, on_join_paths);
  next_upper_paths = std::exchange(create_upper_paths_hook, on_upper_paths);
}

}  // namespace geoshard::proxy
