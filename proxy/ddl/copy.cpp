#include "proxy/ddl/copy.hpp"

#include "proxy/catalog/catalog.hpp"
#include "proxy/write/copy_from.hpp"

extern "C" {
#include <access/table.h>
#include <access/xact.h>
#include <access/xlog.h>
#include <catalog/namespace.h>
#include <commands/copy.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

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

}  // namespace

PlannedStmt* with_query_for_shell(PlannedStmt* statement) SERVER_STYLE {
  const CopyStmt* original = castNode(CopyStmt, statement->utilityStmt);
  if (original->relation == nullptr) return statement;
  const Oid relation = RangeVarGetRelid(original->relation, AccessShareLock, true);
  if (!find_table(relation, nullptr)) return statement;

  PlannedStmt* changed = pg::copy_node(statement);
  CopyStmt* copy = castNode(CopyStmt, changed->utilityStmt);
  copy->query = select_from_shell(relation, copy->attlist);
  copy->relation = nullptr;
  copy->attlist = NIL;
  return changed;
}

std::optional<uint64_t> try_copy_into_shell(const CopyStmt* statement, const char* text,
                                            QueryEnvironment* environment) SERVER_STYLE {
  const Oid table = RangeVarGetRelid(
      statement->relation, RecoveryInProgress() ? AccessShareLock : RowExclusiveLock, true);
  if (!find_table(table, nullptr)) return std::nullopt;
  ParseState* parser = make_parsestate(nullptr);
  parser->p_sourcetext = text;
  parser->p_queryEnv = environment;
  const uint64_t rows = copy_into_shell(parser, statement, table);
  free_parsestate(parser);
  CommandCounterIncrement();
  return rows;
}

}  // namespace geoshard::proxy
