#include "proxy/ssql/call.hpp"

#include <algorithm>
#include <map>
#include <numeric>

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/ssql/functions.hpp"
#include "proxy/ssql/routing.hpp"

extern "C" {
#include <access/htup_details.h>
#include <funcapi.h>
#include <parser/parse_coerce.h>
#include <pgtime.h>
#include <utils/acl.h>
#include <utils/array.h>
#include <utils/fmgroids.h>
#include <utils/regproc.h>
#include <utils/rls.h>
}

namespace geoshard::proxy {
namespace {

constexpr int kMostAttempts = 10;

needs_fmgr_hook_type next_needs_hook = nullptr;
fmgr_hook_type next_call_hook = nullptr;

struct Recipe {
  Oid shell;
  int area_argument;  // counted from one; zero for none
  int distance_argument;
  bool removes_duplicates;
  std::string node_query;
};

Recipe read_recipe(Oid function) {
  std::optional<Recipe> recipe;
  const pg::CatalogIndex index{"geoshard_internal", "distributed_function_pkey"};
  pg::scan_catalog(index, ObjectIdGetDatum(function), nullptr, [&](const auto& row) {
    recipe = {DatumGetObjectId(row.datum("shell")), DatumGetInt32(row.datum("area_argument")),
              DatumGetInt32(row.datum("distance_argument")), row.find("distinct_on").has_value(),
              std::string(row.bytes("node_query"))};
  });
  if (recipe) return *recipe;
  throw Error(
      sqlstate::kSerializationFailure,
      std::string("function ") + pg::call(format_procedure, function) + " is no longer distributed")
      .with_hint("Retry the transaction.");
}

struct Arguments {
  int count;
  Oid* types;
  Datum* values;
  bool* nulls;
};

Arguments unpack(FunctionCallInfo fcinfo) SERVER_STYLE {
  Arguments arguments{};
  get_func_signature(fcinfo->flinfo->fn_oid, &arguments.types, &arguments.count);
  arguments.values = pg::allocate<Datum>(arguments.count);
  arguments.nulls = pg::allocate<bool>(arguments.count);
  for (int i = 0; i < arguments.count; ++i) {
    arguments.values[i] = PG_GETARG_DATUM(i);
    arguments.nulls[i] = PG_ARGISNULL(i);
  }
  return arguments;
}

/// As the text of a text[].
const char* as_text(const Arguments& arguments) SERVER_STYLE {
  ArrayBuildState* array = initArrayResult(TEXTOID, CurrentMemoryContext, false);
  for (int i = 0; i < arguments.count; ++i) {
    Oid output = InvalidOid;
    bool is_varlena = false;
    getTypeOutputInfo(arguments.types[i], &output, &is_varlena);
    const char* text = arguments.nulls[i] ? "" : OidOutputFunctionCall(output, arguments.values[i]);
    accumArrayResult(array, CStringGetTextDatum(text), arguments.nulls[i], TEXTOID,
                     CurrentMemoryContext);
  }
  return OidOutputFunctionCall(F_ARRAY_OUT, makeArrayResult(array, CurrentMemoryContext));
}

double as_double(Datum number, Oid type) SERVER_STYLE {
  Oid cast = InvalidOid;
  find_coercion_pathway(FLOAT8OID, type, COERCION_IMPLICIT, &cast);
  return DatumGetFloat8(OidIsValid(cast) ? OidFunctionCall1(cast, number) : number);
}

std::vector<int> route(const Recipe& recipe, const Arguments& arguments) {
  if (!OidIsValid(recipe.shell)) {
    std::vector<int> all(node_ids().size());
    std::iota(all.begin(), all.end(), 0);
    return all;
  }
  const int area = recipe.area_argument - 1;
  const int distance = recipe.distance_argument - 1;
  if (area < 0 || arguments.nulls[area] || (distance >= 0 && arguments.nulls[distance])) {
    return partitions_for(recipe.shell, std::nullopt);
  }
  return partitions_for(
      recipe.shell,
      Area{arguments.values[area], arguments.types[area] == pg::call(pg::find_postgis)->geography,
           distance < 0
               ? 0
               : pg::call(as_double, arguments.values[distance], arguments.types[distance])});
}

bool may_read_whole(Oid shell) SERVER_STYLE {
  const Oid user = GetUserId();
  bool is_missing = false;
  const bool may_select =
      pg_class_aclmask_ext(shell, user, ACL_SELECT, ACLMASK_ANY, &is_missing) != 0;
  return (may_select ||
          pg_attribute_aclcheck_all(shell, user, ACL_SELECT, ACLMASK_ALL) == ACLCHECK_OK) &&
         check_enable_rls(shell, InvalidOid, true) != RLS_ENABLED;
}

/// Which tables a function reads shows only as it runs, so the nodes get all that it may.
std::vector<TableId> readable_tables() {
  std::vector<TableId> readable;
  for (const TableInfo& table : all_tables()) {
    refuse_if_redefined(table);
    if (pg::call(may_read_whole, table.shell)) readable.push_back(table.id);
  }
  return readable;
}

std::string array_text(const std::vector<int>& numbers) {
  std::string text;
  for (const int number : numbers) text += (text.empty() ? "" : ",") + std::to_string(number);
  return "{" + text + "}";
}

/// For each table, something that changes whenever one of its fragments moves.
std::vector<pg::TextRow> placements() {
  return run_sql("SELECT table_id, max(storage) FROM geoshard_internal.fragment GROUP BY 1");
}

bool has_moved_since(const std::vector<pg::TextRow>& before) {
  std::map<std::string, std::string> now;
  for (const pg::TextRow& row : placements()) now[*row[0]] = *row[1];
  return std::any_of(before.begin(), before.end(), [&](const pg::TextRow& row) {
    return now.contains(*row[0]) && now[*row[0]] != *row[1];
  });
}

std::vector<pg::TextRow> run(FunctionCallInfo fcinfo) {
  const Recipe recipe = read_recipe(fcinfo->flinfo->fn_oid);
  const Arguments arguments = pg::call(unpack, fcinfo);
  const pg::PortableFormats formats;
  const std::string rows = "geoshard_internal.run_on($1::int[], $2, $3::text[], $4::int[], $5)";
  const std::string query = recipe.removes_duplicates
                                ? "SELECT min(result COLLATE \"C\") FROM " + rows + " GROUP BY key"
                                : "SELECT result FROM " + rows;
  // A fragment that moves during the call may be read twice, or not at all.
  for (int attempt = 0; attempt < kMostAttempts; ++attempt) {
    const std::vector<pg::TextRow> before = placements();
    std::vector<pg::TextRow> result =
        run_sql(query, {array_text(route(recipe, arguments)), recipe.node_query,
                        pg::call(as_text, arguments), array_text(readable_tables()),
                        pg_get_timezone_name(session_timezone)});
    if (!has_moved_since(before)) return result;
  }
  throw Error(sqlstate::kSerializationFailure, "fragments kept moving during a call on the nodes")
      .with_hint("Retry when rebalancing has finished.");
}

void store_rows(const std::vector<pg::TextRow>& rows, const ReturnSetInfo* result) SERVER_STYLE {
  FmgrInfo input;
  fmgr_info(F_RECORD_IN, &input);
  MemoryContext scratch =
      AllocSetContextCreate(CurrentMemoryContext, "geoshard row", ALLOCSET_DEFAULT_SIZES);
  MemoryContext previous = MemoryContextSwitchTo(scratch);
  for (const pg::TextRow& row : rows) {
    CHECK_FOR_INTERRUPTS();
    HeapTupleHeader header = DatumGetHeapTupleHeader(InputFunctionCall(
        &input, pstrdup(row[0]->c_str()), result->setDesc->tdtypeid, result->setDesc->tdtypmod));
    HeapTupleData tuple{.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
    tuplestore_puttuple(result->setResult, &tuple);
    MemoryContextReset(scratch);
  }
  MemoryContextSwitchTo(previous);
  MemoryContextDelete(scratch);
}

Datum call_on_nodes(FunctionCallInfo fcinfo) SERVER_STYLE {
  InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC | MAT_SRF_BLESS);
  pg::entry([&] {
    const std::vector<pg::TextRow> rows = run(fcinfo);
    const pg::PortableFormats formats;
    pg::call(store_rows, rows, reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo));
  });
  return Datum{0};
}

/// It is asked about every function that is not built in, and few of those return a set.
bool runs_on_nodes(Oid function) SERVER_STYLE {
  return get_func_retset(function) && has_catalog() &&
         pg::entry([&] { return is_distributed_function(function); });
}

/// A function that needs the hook is not inlined either.
bool needs_hook(Oid function) SERVER_STYLE {
  return runs_on_nodes(function) || (next_needs_hook != nullptr && next_needs_hook(function));
}

void redirect_call(FmgrHookEventType event, FmgrInfo* function, Datum* state) SERVER_STYLE {
  if (event == FHET_START && runs_on_nodes(function->fn_oid)) function->fn_addr = call_on_nodes;
  if (next_call_hook != nullptr) next_call_hook(event, function, state);
}

}  // namespace

void install_function_hooks() noexcept {
  next_needs_hook = std::exchange(needs_fmgr_hook, needs_hook);
  next_call_hook = std::exchange(fmgr_hook, redirect_call);
}

}  // namespace geoshard::proxy
