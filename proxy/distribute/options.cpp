#include "proxy/distribute/options.hpp"

#include "extension/pg/postgis.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <catalog/pg_proc.h>
#include <parser/parse_func.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
#include <utils/regproc.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

enum Argument : uint8_t {
  kTable,
  kGeomColumn,
  kFragments,
  kWeight,
  kMethod,
  kBoundary,
  kColocateWith,
  kExtent,
  kFillFactor,
};

Error invalid(std::string message) {
  return {sqlstate::kInvalidParameterValue, std::move(message)};
}

std::optional<std::string> text_argument(FunctionCallInfo fcinfo, Argument argument) {
  if (PG_ARGISNULL(argument)) return std::nullopt;
  return std::string(pg::varlena_bytes(PG_GETARG_DATUM(argument)));
}

std::optional<int> integer_argument(FunctionCallInfo fcinfo, Argument argument, const char* name,
                                    int least, int most) {
  if (PG_ARGISNULL(argument)) return std::nullopt;
  const int value = PG_GETARG_INT32(argument);
  if (value >= least && value <= most) return value;
  throw invalid(std::string(name) + " must be between " + std::to_string(least) + " and " +
                std::to_string(most));
}

Oid base_type(Relation table, AttrNumber attnum) {
  return pg::call(getBaseType, TupleDescAttr(RelationGetDescr(table), attnum - 1)->atttypid);
}

std::vector<AttrNumber> spatial_columns(Relation table) {
  std::vector<AttrNumber> found;
  for (AttrNumber attnum = 1; attnum <= RelationGetNumberOfAttributes(table); ++attnum) {
    if (TupleDescAttr(RelationGetDescr(table), attnum - 1)->attisdropped) continue;
    if (pg::call(pg::find_postgis)->is_spatial(base_type(table, attnum))) found.push_back(attnum);
  }
  return found;
}

AttrNumber named_column(Relation table, const std::string& name) {
  const std::string column = "column \"" + name + "\" of table " + table_label(table->rd_id);
  const AttrNumber attnum = pg::call(get_attnum, table->rd_id, name.c_str());
  if (attnum <= 0) throw Error(sqlstate::kUndefinedColumn, column + " does not exist");
  if (!pg::call(pg::find_postgis)->is_spatial(base_type(table, attnum))) {
    throw Error(sqlstate::kDatatypeMismatch, column + " is neither geometry nor geography");
  }
  return attnum;
}

AttrNumber only_column(Relation table) {
  const std::vector<AttrNumber> found = spatial_columns(table);
  const std::string subject = "table " + table_label(table->rd_id);
  if (found.empty()) {
    throw Error(sqlstate::kUndefinedColumn, subject + " has no geometry or geography column")
        .with_hint("Use geoshard.replicate to copy it to every node.");
  }
  if (found.size() == 1) return found.front();
  std::string names;
  for (const AttrNumber attnum : found) {
    names += names.empty() ? "" : ", ";
    names += quoted_name(pg::call(get_attname, table->rd_id, attnum, false));
  }
  throw Error(sqlstate::kAmbiguousColumn, subject + " has more than one geometry column")
      .with_hint("Give one of these as geom_column: " + names + ".");
}

void check_key_function(Oid function, Oid type, Oid owner) {
  const std::string subject = std::string("function ") + pg::call(format_procedure, function);
  const char* rule = pg::call([&]() -> const char* {
    Oid* arguments = nullptr;
    int count = 0;
    const Oid result = get_func_signature(function, &arguments, &count);
    if (arguments[0] != type) return "take the type of the geometry column";
    if (result != INT8OID || get_func_retset(function) ||
        get_func_prokind(function) != PROKIND_FUNCTION) {
      return "return one bigint";
    }
    if (func_volatile(function) != PROVOLATILE_IMMUTABLE) return "be IMMUTABLE";
    return isAnyTempNamespace(get_func_namespace(function)) ? "not be temporary" : nullptr;
  });
  if (rule != nullptr) throw invalid(subject + " must " + rule + " to serve as a method");
  if (pg::call(pg_proc_aclcheck, function, owner, ACL_EXECUTE) != ACLCHECK_OK) {
    throw Error(sqlstate::kInsufficientPrivilege, "the table's owner may not execute " + subject);
  }
  // Against a concurrent DROP FUNCTION.
  pg::call(LockDatabaseObject, ProcedureRelationId, function, 0, AccessShareLock);
}

void read_method(const std::string& name, Oid type, DistributeOptions& options) {
  if (name == "hilbert") return;
  options.method = name == "scanline" ? Method::kScanline : Method::kGivenKeys;
  if (options.method == Method::kScanline) return;
  options.key_function = pg::call(
      [&] { return LookupFuncName(stringToQualifiedNameList(name.c_str()), 1, &type, true); });
  if (!OidIsValid(options.key_function)) {
    throw invalid("unknown method \"" + name + "\"")
        .with_hint(std::string("Use 'hilbert', 'scanline', or the name of a function from ") +
                   pg::call(format_type_be, type) + " to bigint.");
  }
}

void read_boundary(const std::string& name, DistributeOptions& options) {
  options.is_cloned = name == "clone";
  if (!options.is_cloned && name != "home") {
    throw invalid("unknown boundary \"" + name + "\"").with_hint("Use 'home' or 'clone'.");
  }
  if (options.is_cloned && options.method == Method::kGivenKeys) {
    throw invalid("boundary 'clone' cannot be combined with a method of your own")
        .with_detail("Such a method does not say which part of space belongs to a fragment.")
        .with_hint("Use the method 'hilbert' or 'scanline', or the boundary 'home'.");
  }
}

void read_colocation(Oid other, DistributeOptions& options) {
  // Row security would hide its extents, and its cuts tell as much.
  if (!pg::call(pg_class_ownercheck, other, GetUserId())) {
    throw Error(sqlstate::kInsufficientPrivilege,
                "must be owner of table " + table_label(other) + " to colocate with it");
  }
  pg::call(LockRelationOid, other, ShareUpdateExclusiveLock);  // keeps its fragments in place
  TableInfo table;
  if (!pg::call(find_table, other, &table) || table.is_replicated) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "colocate_with must name a distributed table")
        .with_hint("Distribute that table first.");
  }
  const DistributeOptions theirs = recorded_options(table);
  options.colocation = theirs.colocation;
  options.method = theirs.method;
  options.key_function = theirs.key_function;
  options.is_cloned = theirs.is_cloned;
  options.extent = theirs.extent;
}

}  // namespace

DistributeOptions distribute_options(Relation table, FunctionCallInfo fcinfo) {
  DistributeOptions options;
  options.geom_attnum = PG_ARGISNULL(kGeomColumn)
                            ? only_column(table)
                            : named_column(table, NameStr(*PG_GETARG_NAME(kGeomColumn)));
  const Oid type = base_type(table, options.geom_attnum);
  options.fragments = integer_argument(fcinfo, kFragments, "fragments", 1, kMostFragments);
  options.fill_factor =
      integer_argument(fcinfo, kFillFactor, "fill_factor", HEAP_MIN_FILLFACTOR, 100).value_or(0);

  if (!PG_ARGISNULL(kExtent)) {
    options.extent = pg::stored_geometry(PG_GETARG_DATUM(kExtent)).box();
    if (!(options.extent->area() > 0)) throw invalid("extent must have a width and a height");
  }

  if (PG_ARGISNULL(kColocateWith)) {
    read_method(text_argument(fcinfo, kMethod).value_or("hilbert"), type, options);
  } else if (options.fragments || options.extent || !PG_ARGISNULL(kMethod)) {
    throw invalid("colocate_with cannot be combined with fragments, method or extent")
        .with_detail("Those are taken from the other table.");
  } else {
    read_colocation(PG_GETARG_OID(kColocateWith), options);
  }
  if (const auto boundary = text_argument(fcinfo, kBoundary)) read_boundary(*boundary, options);
  if (OidIsValid(options.key_function)) {
    check_key_function(options.key_function, type, table->rd_rel->relowner);
  }

  options.weight_name = text_argument(fcinfo, kWeight)
                            .value_or(options.method == Method::kScanline ? "rows" : "cost");
  const std::optional<Weight> weight = find_weight(options.weight_name);
  if (!weight) {
    throw invalid("unknown weight \"" + options.weight_name + "\"")
        .with_hint("Use 'cost', 'bytes', 'rows' or 'vertices'.");
  }
  options.weight = *weight;
  return options;
}

DistributeOptions replicate_options(Relation table) {
  const std::vector<AttrNumber> columns = spatial_columns(table);
  return {.is_replicated = true,
          .geom_attnum = columns.empty() ? AttrNumber{0} : columns.front(),
          .fragments = 1};
}

DistributeOptions recorded_options(const TableInfo& table) {
  const pg::TextRow row =
      run_sql(
          "SELECT colocation, method, weight, coalesce(fill_factor, 0), has_extent "
          "FROM geoshard_internal.distributed_table WHERE table_id = $1::int",
          {std::to_string(table.id)})
          .at(0);
  const std::shared_ptr<const Layout> layout = read_latest_layout(table);
  DistributeOptions options{.is_replicated = table.is_replicated,
                            .is_cloned = table.is_cloned,
                            .geom_attnum = table.geom_attnum,
                            .fragments = table.fragment_count,
                            .weight_name = *row[2],
                            .weight = find_weight(*row[2]).value(),
                            .key_function = layout->key_function,
                            .fill_factor = std::stoi(*row[3]),
                            .colocation = {{std::stoi(*row[0]), layout}}};
  if (row[4] == "t") options.extent = layout->keys.domain();
  for (const Method method : {Method::kScanline, Method::kGivenKeys}) {
    if (row[1] == method_name(method)) options.method = method;
  }
  return options;
}

const char* method_name(Method method) {
  if (method == Method::kGivenKeys) return "function";
  return method == Method::kScanline ? "scanline" : "hilbert";
}

}  // namespace geoshard::proxy
