#include "proxy/ddl/validate.hpp"

extern "C" {
#include <executor/spi.h>
#include <utils/guc.h>
#include <utils/rel.h>
#include <utils/ruleutils.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// Among all committed rows, whatever the isolation level and the policies. The user is the owner.
bool has_row_where(Relation shell, Node* condition) SERVER_STYLE {
  Oid user = InvalidOid;
  int context = 0;
  GetUserIdAndSecContext(&user, &context);
  SetUserIdAndSecContext(user, context | SECURITY_LOCAL_USERID_CHANGE | SECURITY_NOFORCE_RLS);
  const int level = NewGUCNestLevel();
  // The planner must not conclude from the constraint that no row violates it.
  for (const auto& [name, value] :
       {std::pair{"constraint_exclusion", "off"}, std::pair{"extra_float_digits", "3"}}) {
    set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
  }

  const char* name = RelationGetRelationName(shell);
  const char* query = psprintf(
      "SELECT FROM %s WHERE %s LIMIT 1",
      quote_qualified_identifier(get_namespace_name(RelationGetNamespace(shell)), name),
      deparse_expression(condition, deparse_context_for(name, shell->rd_id), false, false));
  SPI_connect();
  SPI_execute_snapshot(SPI_prepare(query, 0, nullptr), nullptr, nullptr, GetLatestSnapshot(),
                       InvalidSnapshot, false, false, 0);
  const bool is_found = SPI_processed > 0;
  SPI_finish();
  AtEOXact_GUC(true, level);
  SetUserIdAndSecContext(user, context);
  return is_found;
}

}  // namespace

void validate_not_null(Relation shell, AttrNumber attnum) {
  pg::call([&] {
    const auto* column = TupleDescAttr(RelationGetDescr(shell), attnum - 1);
    NullTest* test = makeNode(NullTest);
    test->nulltesttype = IS_NULL;
    test->arg = pg::as_expr(
        makeVar(1, attnum, column->atttypid, column->atttypmod, column->attcollation, 0));
    if (!has_row_where(shell, pg::as_node(test))) return;
    ereport(ERROR, errcode(ERRCODE_NOT_NULL_VIOLATION),
            errmsg("column \"%s\" of relation \"%s\" contains null values",
                   get_attname(shell->rd_id, attnum, false), RelationGetRelationName(shell)),
            errtablecol(shell, attnum));
  });
}

void validate_check(Relation shell, const std::string& name, const std::string& expression) {
  pg::call([&] {
    Expr* violation = make_notclause(static_cast<Expr*>(stringToNode(expression.c_str())));
    if (!has_row_where(shell, pg::as_node(violation))) return;
    ereport(ERROR, errcode(ERRCODE_CHECK_VIOLATION),
            errmsg("check constraint \"%s\" of relation \"%s\" is violated by some row",
                   name.c_str(), RelationGetRelationName(shell)),
            errtableconstraint(shell, name.c_str()));
  });
}

}  // namespace geoshard::proxy
