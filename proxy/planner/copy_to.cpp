#include "proxy/planner/copy_to.hpp"

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/namespace.h>
#include <commands/copy.h>
#include <tcop/utility.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

ProcessUtility_hook_type next_utility = nullptr;

Node* select_from_shell(Oid shell, List* column_names) SERVER_STYLE {
  Relation table = table_open(shell, NoLock);
  SelectStmt* select = makeNode(SelectStmt);
  const List* numbers = CopyGetAttnums(RelationGetDescr(table), table, column_names);
  for (int i = 0; i < list_length(numbers); ++i) {
    ColumnRef* column = makeNode(ColumnRef);
    const auto number = static_cast<AttrNumber>(list_nth_int(numbers, i));
    column->fields = list_make1(makeString(get_attname(shell, number, false)));
    column->location = -1;
    ResTarget* target = makeNode(ResTarget);
    target->val = pg::as_node(column);
    target->location = -1;
    select->targetList = lappend(select->targetList, target);
  }
  select->fromClause = list_make1(
      makeRangeVar(get_namespace_name(RelationGetNamespace(table)), get_rel_name(shell), -1));
  table_close(table, NoLock);
  return pg::as_node(select);
}

PlannedStmt* with_query_for_shell(PlannedStmt* statement) SERVER_STYLE {
  if (!IsA(statement->utilityStmt, CopyStmt)) return statement;
  const CopyStmt* original = castNode(CopyStmt, statement->utilityStmt);
  if (original->is_from || original->relation == nullptr) return statement;
  const Oid relation = RangeVarGetRelid(original->relation, AccessShareLock, true);
  if (!find_table(relation, nullptr)) return statement;

  PlannedStmt* changed = pg::copy_node(statement);
  CopyStmt* copy = castNode(CopyStmt, changed->utilityStmt);
  copy->query = select_from_shell(relation, copy->attlist);
  copy->relation = nullptr;
  copy->attlist = NIL;
  return changed;
}

void on_utility(PlannedStmt* statement, const char* text, bool is_read_only_tree,
                ProcessUtilityContext context, ParamListInfo parameters,
                QueryEnvironment* environment, DestReceiver* destination,
                QueryCompletion* completion) SERVER_STYLE {
  (next_utility != nullptr ? next_utility : standard_ProcessUtility)(
      with_query_for_shell(statement), text, is_read_only_tree, context, parameters, environment,
      destination, completion);
}

}  // namespace

void install_copy_to_hook() SERVER_STYLE {
  next_utility = std::exchange(ProcessUtility_hook, on_utility);
}

}  // namespace geoshard::proxy
