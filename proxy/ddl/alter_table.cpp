#include "proxy/ddl/alter_table.hpp"

#include <initializer_list>

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/heap.h>
#include <catalog/namespace.h>
#include <catalog/pg_class.h>
#include <catalog/pg_constraint.h>
#include <catalog/pg_depend.h>
#include <optimizer/optimizer.h>
#include <parser/parse_type.h>
#include <utils/acl.h>
#include <utils/fmgroids.h>
#include <utils/syscache.h>
#include <utils/typcache.h>
}

namespace geoshard::proxy {
namespace {

const Constraint* find_constraint(const ColumnDef* column, ConstrType type) SERVER_STYLE {
  for (const auto* constraint : pg::each<Constraint>(column->constraints)) {
    if (constraint->contype == type) return constraint;
  }
  return nullptr;
}

bool is_serial(const TypeName* type) SERVER_STYLE {
  if (list_length(type->names) != 1) return false;
  for (const char* name : {"smallserial", "serial2", "serial", "serial4", "bigserial", "serial8"}) {
    if (std::strcmp(strVal(linitial(type->names)), name) == 0) return true;
  }
  return false;
}

/// Whether the existing rows cannot all be given one value, unchecked.
bool fills_each_row(const ColumnDef* column) SERVER_STYLE {
  if (is_serial(column->typeName) || find_constraint(column, CONSTR_IDENTITY) != nullptr ||
      find_constraint(column, CONSTR_GENERATED) != nullptr) {
    return true;
  }
  const Oid type = LookupTypeNameOid(nullptr, column->typeName, true);
  if (!OidIsValid(type)) return false;
  if (DomainHasConstraints(type)) return true;
  const Constraint* given = find_constraint(column, CONSTR_DEFAULT);
  Node* value = given == nullptr
                    ? get_typdefault(type)
                    : cookDefault(make_parsestate(nullptr), pg::copy_node(given->raw_expr), type,
                                  -1, column->colname, '\0');
  return value != nullptr && contain_volatile_functions(value);
}

/// The common change of type that leaves every value as it is. Nodes store varchar without a limit.
bool only_widens(Oid shell, const AlterTableCmd* command) SERVER_STYLE {
  const auto* column = castNode(ColumnDef, command->def);
  const AttrNumber attnum = get_attnum(shell, command->name);
  if (attnum <= 0 || column->raw_default != nullptr || column->collClause != nullptr) return false;
  Oid old_type = InvalidOid;
  Oid new_type = InvalidOid;
  int32 old_limit = -1;
  int32 new_limit = -1;
  Oid collation = InvalidOid;
  get_atttypetypmodcoll(shell, attnum, &old_type, &old_limit, &collation);
  typenameTypeIdAndMod(nullptr, column->typeName, &new_type, &new_limit);
  return old_type == VARCHAROID && new_type == VARCHAROID &&
         collation == get_typcollation(new_type) &&
         (new_limit < 0 || (old_limit >= 0 && new_limit >= old_limit));
}

/// Only then does the server validate a foreign key by a query; otherwise it scans the heap.
bool may_query(Oid table) SERVER_STYLE {
  if (!OidIsValid(table)) return true;
  const Oid user = GetUserId();
  HeapTuple row = SearchSysCacheCopy1(RELOID, ObjectIdGetDatum(table));
  const bool has_policies =
      row != nullptr && reinterpret_cast<Form_pg_class>(GETSTRUCT(row))->relrowsecurity;
  return pg_class_aclcheck(table, user, ACL_SELECT) == ACLCHECK_OK &&
         (!has_policies || has_bypassrls_privilege(user) || pg_class_ownercheck(table, user));
}

/// The table that a subcommand's foreign key refers to, if the rows will be checked against it.
Oid validated_reference(Oid shell, const AlterTableCmd* command) SERVER_STYLE {
  const Constraint* key = nullptr;
  if (command->subtype == AT_AddConstraint) {
    key = castNode(Constraint, command->def);
  } else if (command->subtype == AT_AddColumn) {
    const auto* column = castNode(ColumnDef, command->def);
    if (find_constraint(column, CONSTR_DEFAULT)) key = find_constraint(column, CONSTR_FOREIGN);
  } else if (command->subtype == AT_ValidateConstraint) {
    const Oid constraint = get_relation_constraint_oid(shell, command->name, true);
    HeapTuple row = SearchSysCacheCopy1(CONSTROID, ObjectIdGetDatum(constraint));
    if (row != nullptr) return reinterpret_cast<Form_pg_constraint>(GETSTRUCT(row))->confrelid;
  }
  return key != nullptr && key->contype == CONSTR_FOREIGN
             ? RangeVarGetRelid(key->pktable, NoLock, true)
             : InvalidOid;
}

}  // namespace

bool has_subcommand(const AlterTableStmt* statement, AlterTableType type) SERVER_STYLE {
  for (const auto* command : pg::each<AlterTableCmd>(statement->cmds)) {
    if (command->subtype == type) return true;
  }
  return false;
}

bool needs_local_rows(Oid shell, const AlterTableStmt* statement) SERVER_STYLE {
  const bool adds_columns = has_subcommand(statement, AT_AddColumn);
  // New storage makes the server forget which value it gave the old rows.
  for (const auto type : {AT_SetLogged, AT_SetUnLogged, AT_SetAccessMethod, AT_SetTableSpace}) {
    if (adds_columns && has_subcommand(statement, type)) return true;
  }
  for (const auto* command : pg::each<AlterTableCmd>(statement->cmds)) {
    if (command->subtype == AT_AlterColumnType && !only_widens(shell, command)) return true;
    if (command->subtype == AT_AddColumn) {
      const auto* column = castNode(ColumnDef, command->def);
      const bool exists = get_attnum(shell, column->colname) != InvalidAttrNumber &&
                          !has_subcommand(statement, AT_DropColumn);
      if (!exists && fills_each_row(column)) return true;
    }
    // That query would run before the nodes have the new columns.
    const Oid referenced = validated_reference(shell, command);
    if (OidIsValid(referenced) && (adds_columns || !may_query(referenced) || !may_query(shell))) {
      return true;
    }
  }
  return false;
}

bool retypes_column(Oid shell, const AlterTableStmt* statement, AttrNumber attnum) SERVER_STYLE {
  for (const auto* command : pg::each<AlterTableCmd>(statement->cmds)) {
    if (command->subtype == AT_AlterColumnType && get_attnum(shell, command->name) == attnum) {
      return true;
    }
  }
  return false;
}

List* tables_storing(Oid type) SERVER_STYLE {
  if (!OidIsValid(type)) return NIL;
  check_stack_depth();
  Relation catalog = table_open(DependRelationId, AccessShareLock);
  ScanKeyData keys[2];
  ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(TypeRelationId));
  ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber, F_OIDEQ,
              ObjectIdGetDatum(type));
  SysScanDesc scan = systable_beginscan(catalog, DependReferenceIndexId, true, nullptr, 2, keys);
  List* tables = NIL;
  while (HeapTuple tuple = systable_getnext(scan)) {
    const auto* user = reinterpret_cast<Form_pg_depend>(GETSTRUCT(tuple));
    if (user->classid == TypeRelationId) {
      tables = list_concat_unique_oid(tables, tables_storing(user->objid));
    } else if (user->classid == RelationRelationId && user->objsubid > 0) {
      if (get_rel_relkind(user->objid) == RELKIND_RELATION) {
        tables = list_append_unique_oid(tables, user->objid);
      }
      tables = list_concat_unique_oid(tables, tables_storing(get_rel_type_id(user->objid)));
    }
  }
  systable_endscan(scan);
  table_close(catalog, AccessShareLock);
  return tables;
}

}  // namespace geoshard::proxy
