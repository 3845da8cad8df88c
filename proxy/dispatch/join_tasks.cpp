#include <map>

#include "extension/core/join/tasks.hpp"
#include "extension/pg/postgis.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/reach.hpp"
#include "proxy/dispatch/task_assigner.hpp"

extern "C" {
#include <funcapi.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
#include <utils/rls.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// Extents tell where rows are, so they are for those who may read every row.
TableInfo readable_table(Oid relation) {
  pg::call(LockRelationOid, relation, AccessShareLock);
  TableInfo table{};
  if (!pg::call(find_table, relation, &table) || table.geom_attnum == InvalidAttrNumber) {
    throw Error(
        sqlstate::kObjectNotInPrerequisiteState,
        "table " + table_label(relation) + " is not distributed or replicated with a geometry")
        .with_hint("Call geoshard.distribute first.");
  }
  const bool may_read = pg::call([&] {
    return (pg_class_aclcheck(relation, GetUserId(), ACL_SELECT) == ACLCHECK_OK ||
            pg_attribute_aclcheck(relation, table.geom_attnum, GetUserId(), ACL_SELECT) ==
                ACLCHECK_OK) &&
           check_enable_rls(relation, InvalidOid, true) != RLS_ENABLED;
  });
  if (!may_read) {
    throw Error(sqlstate::kInsufficientPrivilege,
                "permission denied for table " + table_label(relation))
        .with_hint("You must be able to read the geometry of every row.");
  }
  return table;
}

bool has_geography(const TableInfo& table) SERVER_STYLE {
  return getBaseType(get_atttype(table.shell, table.geom_attnum)) == pg::find_postgis()->geography;
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_join_tasks) {
  const TableInfo r = readable_table(PG_GETARG_OID(0));
  const TableInfo s = readable_table(PG_GETARG_OID(1));
  const bool r_stays = s.is_replicated || (!r.is_replicated && r.bytes >= s.bytes);
  const auto staying = read_layout(r_stays ? r : s, GetActiveSnapshot());
  const auto moving = read_layout(r_stays ? s : r, GetActiveSnapshot());

  const Proximity proximity{Predicate::kDWithin,
                            pg::call([&] { return has_geography(r) || has_geography(s); }), 0};
  const Values distance{{FLOAT8OID, PG_GETARG_DATUM(2), false, true}};
  const auto reach = reach_of(proximity, distance, staying->srid, moving->srid);
  if (!reach) {
    throw Error(sqlstate::kInvalidParameterValue, PG_GETARG_FLOAT8(2) >= 0
                                                      ? "the tables have mixed SRIDs"
                                                      : "the distance is not valid")
        .with_hint("A spatial join needs one SRID, and a distance of zero or more.");
  }
  std::map<NodeId, std::string> names;
  for (Member& node : read_nodes(GetActiveSnapshot())) names[node.id] = std::move(node.name);

  const JoinRequest request{
      .inputs = {{}, {}}, .links = {{0, 1, *reach}, {1, 0, *reach}}, .anchor = 0};
  auto runners = assign_tasks(r_stays ? r.shell : s.shell,
                              JoinDivision(request, {staying->fragments, moving->fragments}),
                              GetActiveSnapshot());

  pg::call(InitMaterializedSRF, fcinfo, 0);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  for (const JoinTask& task :
       candidate_tasks(staying->fragments, moving->fragments, *reach).tasks) {
    const char* node = names[runners.try_emplace(task.left, task.node).first->second].c_str();
    pg::call([&] {
      Datum values[] = {Int32GetDatum(r_stays ? task.left : task.right),
                        Int32GetDatum(r_stays ? task.right : task.left),
                        CStringGetTextDatum(node),
                        Float8GetDatum(task.extent.xmin),
                        Float8GetDatum(task.extent.ymin),
                        Float8GetDatum(task.extent.xmax),
                        Float8GetDatum(task.extent.ymax),
                        Int32GetDatum(std::max(staying->srid, 0))};
      bool nulls[std::size(values)] = {false, false, task.node == kEveryNode};
      tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
    });
  }
  return 0;
}

}  // namespace geoshard::proxy
