// distribute_function and undistribute_function.

#include "proxy/ssql/functions.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/ssql/node_views.hpp"
#include "proxy/ssql/signature.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <catalog/pg_proc.h>
#include <storage/lmgr.h>
#include <tcop/utility.h>
#include <utils/acl.h>
#include <utils/fmgroids.h>
#include <utils/guc.h>
#include <utils/regproc.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;
using std::to_string;

struct Routing {
  Oid shell = InvalidOid;
  int area_argument = 0;
  int distance_argument = 0;
  std::optional<std::string> distinct_on;  // the text of an array
};

/// What the nodes are to have.
struct Source {
  std::string definition;
  std::string search_path;
};

constexpr const char* kObstacles = R"(
    SELECT reason, hint FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang, LATERAL (VALUES
        (prokind <> 'f', 'it is not a plain function', NULL),
        (lanname NOT IN ('sql', 'plpgsql'), 'it is written in ' || lanname, 'Use SQL or PL/pgSQL.'),
        (p.oid < 16384 OR EXISTS (SELECT FROM pg_depend
                                  WHERE (classid, objid, deptype) = (p.tableoid, p.oid, 'e')),
         'it belongs to the server or to an extension', NULL),
        (NOT proretset, 'it does not return a set',
         'Each node gives its own result. Declare it RETURNS SETOF, and combine the rows in the '
         'calling query.')) obstacle (applies, reason, hint)
    WHERE p.oid = $1::oid AND applies)";

std::string label(Oid function) {
  return std::string("function ") + pg::call(format_procedure, function);
}

std::optional<pg::TextRow> catalog_entry(Oid function, const std::string& columns) {
  const auto rows = run_sql("SELECT " + columns +
                                " FROM geoshard_internal.distributed_function JOIN pg_proc p "
                                "ON p.oid = function WHERE function = $1::oid",
                            {to_string(function)});
  return rows.empty() ? std::nullopt : std::optional(rows.front());
}

void lock_as_owner(Oid function, const char* command) {
  pg::call([&] {
    PreventCommandIfReadOnly(command);
    if (!pg_proc_ownercheck(function, GetUserId())) {
      aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_FUNCTION, get_func_name(function));
    }
    LockDatabaseObject(ProcedureRelationId, function, 0, ShareUpdateExclusiveLock);
    if (get_func_name(function) == nullptr) {
      ereport(ERROR, errcode(ERRCODE_UNDEFINED_FUNCTION),
              errmsg("function with OID %u does not exist", function));
    }
  });
  hold_membership();
}

/// Whatever the label was, this also discards the plans into which the function was inlined.
void set_parallel(Oid function, const std::string& label) {
  run_sql(std::string("ALTER FUNCTION ") + pg::call(format_procedure_qualified, function) +
          " PARALLEL " + label);
}

/// "$user" would mean another role on a node.
const char* resolved_search_path() SERVER_STYLE {
  StringInfo path = makeStringInfo();
  const List* schemas = fetch_search_path(false);
  for (int i = 0; i < list_length(schemas); ++i) {
    const Oid schema = list_nth_oid(schemas, i);
    if (isAnyTempNamespace(schema)) continue;
    appendStringInfo(path, "%s, ", quote_identifier(get_namespace_name(schema)));
  }
  appendStringInfoString(path, "pg_temp");
  return path->data;
}

void check_can_be_distributed(Oid function) {
  for (const pg::TextRow& obstacle : run_sql(kObstacles, {to_string(function)})) {
    throw Error(sqlstate::kFeatureNotSupported,
                "cannot distribute " + label(function) + " because " + *obstacle[0])
        .with_hint(obstacle[1].value_or(""));
  }
}

Source read_source(Oid function, const std::optional<std::string>& known_path) {
  const pg::PortableFormats formats;
  const pg::TextRow row = run_sql(R"(
      SELECT pg_get_functiondef(oid), (SELECT option_value FROM pg_options_to_table(proconfig)
                                       WHERE option_name = 'search_path')
      FROM pg_proc WHERE oid = $1::oid)",
                                  {to_string(function)})
                              .at(0);
  return {*row[0], row[1] ? *row[1] : known_path.value_or(pg::call(resolved_search_path))};
}

pg::Statement store_on_node(const std::string& signature, const Source& source) {
  return {R"(
      INSERT INTO geoshard_node.distributed_function AS f VALUES ($1, $2, $3)
      ON CONFLICT (signature) DO UPDATE SET definition = $2, search_path = $3)",
          {Parameter::text(signature), Parameter::text(source.definition),
           Parameter::text(source.search_path)}};
}

void create_on_nodes(Oid function, const Signature& signature, const Source& source) {
  const std::vector<NodeId> nodes = node_ids();
  claim_node_schema(pg::call(get_func_namespace, function), nodes);
  try {
    run_on_nodes(nodes, {{"SELECT set_config('check_function_bodies', $1, true)",
                          {Parameter::text(check_function_bodies ? "on" : "off")}},
                         store_on_node(signature.text(), source),
                         {"SELECT geoshard_node.create_function(f) "
                          "FROM geoshard_node.distributed_function f WHERE signature = $1",
                          {Parameter::text(signature.text())}},
                         {"SELECT geoshard_node.restore_functions()"}});
  } catch (Error& error) {
    if (error.code.starts_with("42")) {
      error.hint =
          "A node has the distributed tables and functions, PostGIS and the built-in types. "
          "Columns of other types are text there.";
    }
    throw;
  }
}

std::string parallel_label(Oid function) {
  const char kind = pg::call(func_parallel, function);
  if (kind == PROPARALLEL_SAFE) return "SAFE";
  return kind == PROPARALLEL_RESTRICTED ? "RESTRICTED" : "UNSAFE";
}

void deploy(Oid function, const Signature& signature, const Routing& routing,
            const std::string& parallel) {
  std::vector<std::string> key;
  for (const pg::TextRow& column : run_sql("SELECT unnest($1::text[])", {routing.distinct_on})) {
    key.push_back(column[0].value_or(""));
  }
  if (routing.distinct_on && key.empty()) {
    throw Error(sqlstate::kInvalidParameterValue, "distinct_on must name at least one column");
  }
  const auto known_path = sql_value(
      "DELETE FROM geoshard_internal.distributed_function WHERE function = $1::oid "
      "RETURNING search_path",
      {to_string(function)});
  set_parallel(function, "UNSAFE");
  const Source source = read_source(function, known_path);
  run_sql(
      R"(
      INSERT INTO geoshard_internal.distributed_function
        (function, name, signature, definition, search_path, shell, area_argument,
         distance_argument, distinct_on, node_query, parallel)
      VALUES ($1::oid, $2, $3, $4, $5, nullif($6::oid, 0), nullif($7::int, 0), nullif($8::int, 0),
              $9::text[], $10, $11))",
      {to_string(function), signature.name(), signature.text(), source.definition,
       source.search_path, to_string(routing.shell), to_string(routing.area_argument),
       to_string(routing.distance_argument), routing.distinct_on, signature.node_query(key),
       parallel});
  create_on_nodes(function, signature, source);
}

Routing read_routing(FunctionCallInfo fcinfo, const Signature& signature) {
  const auto argument = [&](int own, const char* needs) {
    if (PG_ARGISNULL(own)) return 0;
    if (PG_ARGISNULL(own - 1)) throw Error(sqlstate::kInvalidParameterValue, needs);
    return signature.argument_number(std::string(pg::varlena_bytes(PG_GETARG_DATUM(own))));
  };
  Routing routing{PG_ARGISNULL(1) ? InvalidOid : PG_GETARG_OID(1), argument(2, "area needs tbl"),
                  argument(3, "distance needs area")};
  if (!PG_ARGISNULL(4)) {
    routing.distinct_on = pg::call(OidOutputFunctionCall, F_ARRAY_OUT, PG_GETARG_DATUM(4));
  }
  if (!PG_ARGISNULL(1) && !pg::call(find_table, routing.shell, nullptr)) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "tbl must name a distributed or replicated table");
  }
  if (routing.area_argument != 0 &&
      !pg::call(pg::find_postgis)->is_spatial(signature.argument_type(routing.area_argument))) {
    throw Error(sqlstate::kDatatypeMismatch, "the area argument must be a geometry or geography");
  }
  if (routing.distance_argument != 0) {
    const Oid type = signature.argument_type(routing.distance_argument);
    if (type != FLOAT8OID && type != FLOAT4OID && type != NUMERICOID && type != INT2OID &&
        type != INT4OID && type != INT8OID) {
      throw Error(sqlstate::kDatatypeMismatch, "the distance argument must be a number");
    }
  }
  return routing;
}

Oid function_argument(FunctionCallInfo fcinfo) {
  if (PG_ARGISNULL(0)) throw Error(sqlstate::kNullValueNotAllowed, "func must not be null");
  return PG_GETARG_OID(0);
}

void distribute_function(FunctionCallInfo fcinfo) {
  const Oid function = function_argument(fcinfo);
  require_admin("distribute functions");
  lock_as_owner(function, "distribute_function");
  require_nodes();
  check_can_be_distributed(function);
  const auto known = catalog_entry(function, "parallel");
  const Signature signature(function);
  deploy(function, signature, read_routing(fcinfo, signature),
         known ? *known->at(0) : parallel_label(function));
}

void undistribute_function(Oid function) {
  lock_as_owner(function, "undistribute_function");
  const auto known = catalog_entry(function, "parallel");
  if (!known) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState, label(function) + " is not distributed");
  }
  forget_function(function);
  set_parallel(function, *known->at(0));
}

}  // namespace

bool is_distributed_function(Oid function) {
  bool is_listed = false;
  const pg::CatalogIndex index{"geoshard_internal", "distributed_function_pkey"};
  pg::scan_catalog(index, ObjectIdGetDatum(function), nullptr,
                   [&](const auto&) { is_listed = true; });
  return is_listed;
}

void copy_functions(NodeId node) {
  std::vector<pg::Statement> group;
  for (const pg::TextRow& row :
       run_sql("SELECT signature, definition, search_path, pronamespace "
               "FROM geoshard_internal.distributed_function JOIN pg_proc p ON p.oid = function")) {
    claim_node_schema(to_oid(*row[3]), std::span(&node, 1));
    group.push_back(store_on_node(*row[0], {*row[1], *row[2]}));
  }
  group.push_back({"SELECT geoshard_node.restore_functions()"});
  run_on_nodes(std::span(&node, 1), group);
}

void follow_function_change(Oid function) {
  if (!is_distributed_function(function)) return;
  check_function_names();
  const auto known = catalog_entry(function,
                                   "definition, coalesce(shell::oid, 0), "
                                   "coalesce(area_argument, 0), coalesce(distance_argument, 0), "
                                   "distinct_on");
  check_can_be_distributed(function);
  if (!known || known->at(0) == read_source(function, "").definition) return;
  require_admin("change distributed functions");
  hold_membership();
  deploy(function, Signature(function),
         {to_oid(*known->at(1)), std::stoi(*known->at(2)), std::stoi(*known->at(3)), known->at(4)},
         parallel_label(function));
}

bool forget_function(Oid function) {
  if (!is_distributed_function(function)) return false;
  hold_membership();
  const auto signature = sql_value(
      "DELETE FROM geoshard_internal.distributed_function WHERE function = $1::oid "
      "RETURNING signature",
      {to_string(function)});
  run_on_nodes(node_ids(),
               {{"SELECT geoshard_node.drop_function($1)", {Parameter::text(signature.value())}}});
  return true;
}

void check_function_names() {
  const auto renamed = sql_value(R"(
      SELECT signature FROM geoshard_internal.distributed_function JOIN pg_proc p ON p.oid = function
      WHERE name <> format('%s.%I', pronamespace::regnamespace, proname))");
  if (!renamed) return;
  throw Error(sqlstate::kFeatureNotSupported,
              "cannot change the name or schema of distributed function " + *renamed)
      .with_hint("Call geoshard.undistribute_function first, and distribute it again afterwards.");
}

}  // namespace geoshard::proxy

using namespace geoshard::proxy;

GEOSHARD_FUNCTION(geoshard_distribute_function) {
  distribute_function(fcinfo);
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_undistribute_function) {
  undistribute_function(function_argument(fcinfo));
  PG_RETURN_VOID();
}
