#include "proxy/catalog/access.hpp"

#include "proxy/catalog/sql.hpp"

extern "C" {
#include <utils/acl.h>
#include <utils/rls.h>
}

namespace geoshard::proxy {

void refuse_nulls(FunctionCallInfo fcinfo, std::initializer_list<const char*> names) {
  int number = 0;
  for (const std::string name : names) {
    if (PG_ARGISNULL(number++)) {
      throw Error(sqlstate::kNullValueNotAllowed, name + " must not be null");
    }
  }
}

TableInfo managed_table(Oid shell) {
  if (TableInfo table{}; pg::call(find_table, shell, &table)) return table;
  const bool exists = pg::call(get_rel_name, shell) != nullptr;
  throw Error(
      sqlstate::kObjectNotInPrerequisiteState,
      "table " + (exists ? table_label(shell) : std::to_string(shell)) + " is not distributed")
      .with_hint("The view geoshard.tables lists those that are.");
}

void require_owner(Oid shell) SERVER_STYLE {
  if (pg_class_ownercheck(shell, GetUserId())) return;
  aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, get_rel_name(shell));
}

bool may_summarize(const TableInfo& table) SERVER_STYLE {
  const Oid user = GetUserId();
  return (pg_class_aclcheck(table.shell, user, ACL_SELECT) == ACLCHECK_OK ||
          (table.geom_attnum > 0 && pg_attribute_aclcheck(table.shell, table.geom_attnum, user,
                                                          ACL_SELECT) == ACLCHECK_OK)) &&
         check_enable_rls(table.shell, InvalidOid, true) != RLS_ENABLED;
}

void require_right_to_summarize(const TableInfo& table) {
  if (pg::call(may_summarize, table)) return;
  throw Error(sqlstate::kInsufficientPrivilege,
              "permission denied for the sizes of table " + table_label(table.shell))
      .with_hint("You must be able to read the table, with no row security.");
}

}  // namespace geoshard::proxy
