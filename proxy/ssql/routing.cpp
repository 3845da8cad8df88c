#include "proxy/ssql/routing.hpp"

#include <algorithm>
#include <set>

#include "extension/core/index/region.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <funcapi.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
#include <utils/rls.h>
}

namespace geoshard::proxy {
namespace {

TableInfo readable_table(Oid shell) {
  pg::call(LockRelationOid, shell, AccessShareLock);
  TableInfo table;
  if (!pg::call(find_table, shell, &table)) {
    const bool exists = pg::call(get_rel_relkind, shell) != '\0';
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                exists ? "table " + table_label(shell) + " is neither distributed nor replicated"
                       : "the table by which the call is routed has been dropped")
        .with_hint("Route by one of the tables that the view geoshard.tables lists.");
  }
  pg::call([&] {
    if (pg_class_aclcheck(shell, GetUserId(), ACL_SELECT) == ACLCHECK_OK) return;
    if (table.geom_attnum != 0 &&
        pg_attribute_aclcheck(shell, table.geom_attnum, GetUserId(), ACL_SELECT) == ACLCHECK_OK) {
      return;
    }
    aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(shell));
  });
  return table;
}

/// Nothing if the area's coordinates cannot be compared with the table's.
std::optional<Region> region_of(const Area& area, const TableInfo& table, int32_t table_srid) {
  CoverBuilder builder;
  builder.add(pg::stored_geometry(area.shape));
  const Cover shape = std::move(builder).finish();
  const bool on_sphere = area.is_geography || pg::call([&] {
                           return getBaseType(get_atttype(table.shell, table.geom_attnum)) ==
                                  pg::find_postgis()->geography;
                         });
  // An unknown SRID goes with any, as it does for the operator &&.
  const auto known = [](int32_t srid) { return srid == 0 ? Cover::kNoSrid : srid; };
  const int32_t srid = common_srid(known(table_srid), known(shape.srid));
  if (srid == Cover::kMixedSrids) return std::nullopt;
  const double reach =
      on_sphere ? pg::angle_covering(std::max(srid, 0), area.distance) : area.distance;
  return Region::around(shape, {.on_sphere = on_sphere, .distance = reach});
}

}  // namespace

void refuse_if_redefined(const TableInfo& table) {
  LOCKTAG tag;
  SET_LOCKTAG_RELATION(tag, MyDatabaseId, table.shell);
  if (!was_written(table.id) || !LockHeldByMe(&tag, AccessExclusiveLock)) return;
  throw Error(sqlstate::kObjectInUse,
              "cannot call a function on the nodes while this transaction has locked table " +
                  table_label(table.shell))
      .with_hint("Such calls run outside the transaction. Commit it first.");
}

std::vector<int> partitions_for(Oid shell, const std::optional<Area>& area) {
  if (area && !(area->distance >= 0)) {
    throw Error(sqlstate::kInvalidParameterValue, "distance must be zero or more");
  }
  const TableInfo table = readable_table(shell);
  refuse_if_redefined(table);
  const std::vector<NodeId> nodes = node_ids();
  if (table.is_replicated) return {MyProcPid % static_cast<int>(nodes.size())};

  // The call will see what has been committed by now, whatever this transaction's snapshot shows.
  const std::shared_ptr<const Layout> layout = read_latest_layout(table);
  std::optional<RegionFilter> filter;
  // Under row security, the answer must not tell where the hidden rows are.
  if (area && pg::call(check_enable_rls, shell, InvalidOid, true) != RLS_ENABLED) {
    if (const auto region = region_of(*area, table, layout->srid)) filter.emplace(*region);
  }
  std::set<int> partitions;
  for (const Fragment& fragment : layout->fragments) {
    if (filter && filter->narrow(fragment.cover).is_blank()) continue;
    const auto place = std::find(nodes.begin(), nodes.end(), fragment.node);
    if (place == nodes.end()) {
      throw Error(sqlstate::kSerializationFailure, "the nodes changed while a call was routed")
          .with_hint("Retry the call.");
    }
    partitions.insert(static_cast<int>(place - nodes.begin()));
  }
  return {partitions.begin(), partitions.end()};
}

}  // namespace geoshard::proxy

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_nodes_for) {
  if (PG_ARGISNULL(0)) throw Error(sqlstate::kNullValueNotAllowed, "tbl must not be null");
  std::optional<proxy::Area> area;
  if (!PG_ARGISNULL(1) && !PG_ARGISNULL(2)) {
    const bool is_geography = pg::call(
        [&] { return get_fn_expr_argtype(fcinfo->flinfo, 1) == pg::find_postgis()->geography; });
    area = {PG_GETARG_DATUM(1), is_geography, PG_GETARG_FLOAT8(2)};
  }
  pg::call(InitMaterializedSRF, fcinfo, MAT_SRF_USE_EXPECTED_DESC);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  for (const int partition : proxy::partitions_for(PG_GETARG_OID(0), area)) {
    Datum value = Int32GetDatum(partition);
    bool is_null = false;
    pg::call(tuplestore_putvalues, result->setResult, result->setDesc, &value, &is_null);
  }
  return Datum{0};
}
