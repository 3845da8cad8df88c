#include "proxy/analyze/estimated_extent.hpp"

#include <map>

#include "extension/pg/postgis.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/dispatch/route.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/pg_am.h>
#include <catalog/pg_proc.h>
#include <storage/lmgr.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

needs_fmgr_hook_type next_needs_call_hook = nullptr;
fmgr_hook_type next_call_hook = nullptr;
/// All signatures share it.
PGFunction postgis_estimate = nullptr;

/// The name comes first, because this is asked of every function that is not built in.
bool is_estimated_extent(Oid function) SERVER_STYLE {
  HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
  if (row == nullptr) return false;
  const bool has_name = namestrcmp(&reinterpret_cast<Form_pg_proc>(GETSTRUCT(row))->proname,
                                   "st_estimatedextent") == 0;
  ReleaseSysCache(row);
  return has_name && pg::belongs_to_postgis(ProcedureRelationId, function);
}

/// PostGIS has the caller double any quote in a name, and both must find the same table.
Oid named_table(FunctionCallInfo fcinfo) SERVER_STYLE {
  const char* name = psprintf("\"%s\"", TextDatumGetCString(PG_GETARG_DATUM(0)));
  if (PG_NARGS() > 2) name = psprintf("%s.\"%s\"", name, TextDatumGetCString(PG_GETARG_DATUM(1)));
  return DatumGetObjectId(DirectFunctionCall1(regclassin, CStringGetDatum(name)));
}

/// PostGIS checks no privilege, so we answer only where it would, and so tell no more than it does.
bool has_planar_index(Oid shell, const char* column) SERVER_STYLE {
  const Oid key_type = GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid, CStringGetDatum("box2df"),
                                       ObjectIdGetDatum(pg::find_postgis()->schema));
  const AttrNumber attnum = get_attnum(shell, column);
  Relation table = table_open(shell, NoLock);
  const List* indexes = RelationGetIndexList(table);
  table_close(table, NoLock);
  bool is_found = false;
  for (int i = 0; attnum > 0 && i < list_length(indexes); ++i) {
    Relation index = index_open(list_nth_oid(indexes, i), AccessShareLock);
    for (int key = 0; key < IndexRelationGetNumberOfKeyAttributes(index); ++key) {
      is_found |= index->rd_rel->relam == GIST_AM_OID &&
                  index->rd_index->indkey.values[key] == attnum &&
                  TupleDescAttr(RelationGetDescr(index), key)->atttypid == key_type;
    }
    index_close(index, AccessShareLock);
  }
  return is_found;
}

/// The scan is for a node that could not build the index.
std::string fragment_extent_sql(int64_t storage, const char* column) {
  const std::string fragment = storage_name(storage);
  const std::string name = quoted_name(column);
  return "(coalesce(_postgis_index_extent('" + fragment + "', " +
         pg::call(quote_literal_cstr, column) + "), (SELECT ST_Extent(" + name + ") FROM " +
         fragment + " WHERE " + name + " IS NOT NULL)))";
}

/// The covers would not do: they know one column, and many small writes give them wide margins.
Box extent_on_nodes(const TableInfo& table, const char* column) {
  Snapshot snapshot = pg::call(GetActiveSnapshot);
  const std::shared_ptr<const Layout> layout = read_layout(table, snapshot);
  std::map<NodeId, std::string> extents;
  for (const Fragment& fragment : layout->fragments) {
    std::string& list = extents[table.is_replicated ? any_live_node(snapshot) : fragment.node];
    list += (list.empty() ? "" : ", ") + fragment_extent_sql(fragment.storage, column);
  }
  std::vector<NodeStream> streams;
  for (const auto& [node, list] : extents) {
    const std::string query =
        "SELECT ST_XMin(b), ST_YMin(b), ST_XMax(b), ST_YMax(b) FROM (VALUES " + list +
        " OFFSET 0) extents (b) WHERE b IS NOT NULL";
    streams.push_back(NodeStream::open(node, query, snapshot));
  }
  constexpr Oid kCorners[] = {FLOAT8OID, FLOAT8OID, FLOAT8OID, FLOAT8OID};
  Box all;
  FragmentReader(std::move(streams), kCorners).for_each([&](const Datum* at, const bool*) {
    all.add(Box::around(DatumGetFloat8(at[0]), DatumGetFloat8(at[1]), DatumGetFloat8(at[2]),
                        DatumGetFloat8(at[3])));
  });
  return all;
}

Datum to_box2d(const Box& box) SERVER_STYLE {
  Oid input = InvalidOid;
  Oid parameter = InvalidOid;
  getTypeInputInfo(pg::find_postgis()->box2d, &input, &parameter);
  char* text = psprintf("BOX(%.17g %.17g,%.17g %.17g)", box.xmin, box.ymin, box.xmax, box.ymax);
  return OidInputFunctionCall(input, text, parameter, -1);
}

Datum estimate_extent(FunctionCallInfo fcinfo) SERVER_STYLE {
  const Datum own = postgis_estimate(fcinfo);
  if (!fcinfo->isnull) return own;
  const Oid relation = named_table(fcinfo);
  if (!find_table(relation, nullptr)) return own;

  LockRelationOid(relation, AccessShareLock);
  const char* column = TextDatumGetCString(PG_GETARG_DATUM(PG_NARGS() > 2 ? 2 : 1));
  TableInfo table{};
  if (!find_table(relation, &table)) {  // It was undistributed while we waited.
    fcinfo->isnull = false;
    return postgis_estimate(fcinfo);
  }
  if (!has_planar_index(relation, column)) return own;
  const Box extent = pg::entry([&] { return extent_on_nodes(table, column); });
  fcinfo->isnull = extent.is_empty();
  return fcinfo->isnull ? own : to_box2d(extent);
}

bool needs_call_hook(Oid function) SERVER_STYLE {
  return is_estimated_extent(function) ||
         (next_needs_call_hook != nullptr && next_needs_call_hook(function));
}

/// Unlike a planner hook, this meets every call, also those in PL/pgSQL's simple expressions.
void on_call(FmgrHookEventType event, FmgrInfo* function, Datum* state) SERVER_STYLE {
  if (next_call_hook != nullptr) next_call_hook(event, function, state);
  if (event == FHET_START && function->fn_addr != estimate_extent &&
      is_estimated_extent(function->fn_oid)) {
    postgis_estimate = std::exchange(function->fn_addr, estimate_extent);
  }
}

}  // namespace

void install_estimated_extent() SERVER_STYLE {
  next_needs_call_hook = std::exchange(needs_fmgr_hook, needs_call_hook);
  next_call_hook = std::exchange(fmgr_hook, on_call);
}

}  // namespace geoshard::proxy
