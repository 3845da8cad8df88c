#include "proxy/write/row_marks.hpp"

extern "C" {
#include <optimizer/prep.h>
#include <parser/parse_relation.h>
#include <parser/parsetree.h>
}

namespace geoshard::proxy {
namespace {

struct Sides {
  Relids only_tested;  // by EXISTS, NOT EXISTS or IN
  Relids nullable;
};

void find_sides(Node* item, Sides* sides) SERVER_STYLE {
  if (IsA(item, FromExpr)) {
    for (auto* part : pg::each<Node>(castNode(FromExpr, item)->fromlist)) find_sides(part, sides);
  }
  if (!IsA(item, JoinExpr)) return;
  const JoinExpr* join = castNode(JoinExpr, item);
  if (join->jointype != JOIN_INNER) {
    // The planner made the joins that have no entry in the range table.
    Relids& side = join->rtindex == 0 ? sides->only_tested : sides->nullable;
    const bool is_one_sided = join->jointype != JOIN_FULL && join->jointype != JOIN_RIGHT;
    side = bms_add_members(side, get_relids_in_jointree(is_one_sided ? join->rarg : item, false));
  }
  find_sides(join->larg, sides);
  find_sides(join->rarg, sides);
}

/// A semi-join on the nodes cannot say which row matched. The recheck then looks for any, as it
/// does for a subquery that has not been flattened.
void drop_mark(PlannerInfo* root, PlanRowMark* mark) SERVER_STYLE {
  for (const char* kind : {"ctid", "wholerow", "tableoid"}) {
    if (TargetEntry* column = mark_column(root, mark, kind)) {
      column->expr = pg::as_expr(makeBoolConst(false, true));
    }
  }
  root->rowMarks = list_delete_ptr(root->rowMarks, mark);
}

/// A record cannot travel, but its fields can.
void spell_out_copy(const PlannerInfo* root, const PlanRowMark* mark) SERVER_STYLE {
  TargetEntry* column = mark_column(root, mark, "wholerow");
  if (column == nullptr || !IsA(column->expr, Var) ||
      castNode(Var, column->expr)->vartype != RECORDOID) {
    return;
  }
  RowExpr* row = makeNode(RowExpr);
  row->row_typeid = RECORDOID;
  row->row_format = COERCE_EXPLICIT_CALL;
  row->location = -1;
  expandRTE(planner_rt_fetch(mark->rti, root), static_cast<int>(mark->rti), 0, -1, true,
            &row->colnames, &row->args);
  column->expr = pg::as_expr(row);
}

}  // namespace

TargetEntry* mark_column(const PlannerInfo* root, const PlanRowMark* mark,
                         const char* kind) SERVER_STYLE {
  const char* name = psprintf("%s%u", kind, mark->rowmarkId);
  for (auto* column : pg::each<TargetEntry>(root->processed_tlist)) {
    if (column->resjunk && column->resname != nullptr && std::strcmp(column->resname, name) == 0) {
      return column;
    }
  }
  return nullptr;
}

void lighten_row_marks(PlannerInfo* root) SERVER_STYLE {
  Sides sides{};
  find_sides(pg::as_node(root->parse->jointree), &sides);
  for (auto* mark : pg::each<PlanRowMark>(list_copy(root->rowMarks))) {
    const int relation = static_cast<int>(mark->rti);
    if (RowMarkRequiresRowShareLock(mark->markType)) continue;
    if (bms_is_member(relation, sides.only_tested)) {
      drop_mark(root, mark);
    } else if (!bms_is_member(relation, sides.nullable)) {
      spell_out_copy(root, mark);
    }
  }
}

}  // namespace geoshard::proxy
