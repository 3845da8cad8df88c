#include "extension/pg/postgis.hpp"

#include <array>

extern "C" {
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/dependency.h>
#include <catalog/objectaddress.h>
#include <catalog/pg_extension.h>
#include <catalog/pg_proc.h>
#include <commands/extension.h>
#include <utils/inval.h>
#include <utils/syscache.h>
}

namespace geoshard::pg {
namespace {

struct NamedPredicate {
  std::string_view function;
  Predicate predicate;
};

constexpr std::array<NamedPredicate, 11> kPredicates{{
    {"geometry_overlaps", Predicate::kBoxesMeet},
    {"st_intersects", Predicate::kIntersects},
    {"st_contains", Predicate::kContains},
    {"st_within", Predicate::kWithin},
    {"st_covers", Predicate::kCovers},
    {"st_coveredby", Predicate::kCoveredBy},
    {"st_touches", Predicate::kTouches},
    {"st_crosses", Predicate::kCrosses},
    {"st_overlaps", Predicate::kOverlaps},
    {"st_equals", Predicate::kEquals},
    {"st_dwithin", Predicate::kDWithin},
}};

/// Objects never change extension except in an upgrade, which also rewrites the functions.
struct Membership {
  Oid catalog;
  Oid object;
  bool is_member;
};

Postgis known_postgis;
bool postgis_is_known = false;
std::array<Membership, 256> memberships;

void forget(Datum /*argument*/, int /*cache*/, uint32 /*hash*/) {
  postgis_is_known = false;
  memberships = {};
}

Oid type_in(Oid schema, const char* name) SERVER_STYLE {
  return GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid, CStringGetDatum(name),
                         ObjectIdGetDatum(schema));
}

Oid extension_schema(Oid extension) SERVER_STYLE {
  Relation catalog = table_open(ExtensionRelationId, AccessShareLock);
  HeapTuple row = get_catalog_object_by_oid(catalog, Anum_pg_extension_oid, extension);
  table_close(catalog, AccessShareLock);
  if (row == nullptr) return InvalidOid;
  return reinterpret_cast<Form_pg_extension>(GETSTRUCT(row))->extnamespace;
}

Postgis look_up() SERVER_STYLE {
  Postgis found{.extension = get_extension_oid("postgis", true)};
  if (!OidIsValid(found.extension)) return found;
  found.schema = extension_schema(found.extension);
  found.geometry = type_in(found.schema, "geometry");
  found.geography = type_in(found.schema, "geography");
  found.box2d = type_in(found.schema, "box2d");
  found.box3d = type_in(found.schema, "box3d");
  found.geography_cast = GetSysCacheOid3(
      PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum("geography"),
      PointerGetDatum(buildoidvector(&found.geometry, 1)), ObjectIdGetDatum(found.schema));
  return found;
}

}  // namespace

const Postgis* find_postgis() SERVER_STYLE {
  static bool listening = false;
  if (!listening) {
    CacheRegisterSyscacheCallback(PROCOID, forget, 0);
    listening = true;
  }
  if (!postgis_is_known) {
    known_postgis = look_up();
    postgis_is_known = true;
  }
  return OidIsValid(known_postgis.geography_cast) ? &known_postgis : nullptr;
}

bool belongs_to_postgis(Oid catalog, Oid object) SERVER_STYLE {
  const Postgis* installed = find_postgis();
  // An extension created in single-user mode has OIDs below FirstNormalObjectId.
  if (installed == nullptr || object < FirstUnpinnedObjectId) return false;
  Membership& cached = memberships[object % memberships.size()];
  if (cached.catalog != catalog || cached.object != object) {
    const bool is_member = getExtensionOfObject(catalog, object) == installed->extension;
    cached = {catalog, object, is_member};
  }
  return cached.is_member;
}

const char* postgis_function_name(Oid function) SERVER_STYLE {
  return belongs_to_postgis(ProcedureRelationId, function) ? get_func_name(function) : nullptr;
}

bool match_spatial_clause(const Expr* clause, SpatialClause* out) SERVER_STYLE {
  Oid function = InvalidOid;
  List* arguments = NIL;
  if (IsA(clause, FuncExpr)) {
    function = castNode(FuncExpr, clause)->funcid;
    arguments = castNode(FuncExpr, clause)->args;
  } else if (IsA(clause, OpExpr)) {
    function = get_opcode(castNode(OpExpr, clause)->opno);
    arguments = castNode(OpExpr, clause)->args;
  }
  const char* name = list_length(arguments) >= 2 ? postgis_function_name(function) : nullptr;
  if (name == nullptr) return false;

  const auto argument = [&](int i) {
    return i < list_length(arguments) ? static_cast<Expr*>(list_nth(arguments, i)) : nullptr;
  };
  const Oid type = getBaseType(exprType(as_node(argument(0))));
  if (!known_postgis.is_spatial(type) || type != getBaseType(exprType(as_node(argument(1))))) {
    return false;
  }
  for (const auto& [known_name, predicate] : kPredicates) {
    if (known_name != name) continue;
    const bool on_geography = type == known_postgis.geography;
    *out = {predicate, on_geography, function, argument(0), argument(1), argument(2), argument(3)};
    return !on_geography || predicate == Predicate::kIntersects || predicate == Predicate::kDWithin;
  }
  return false;
}

Expr* strip_geography_cast(Expr* expression) SERVER_STYLE {
  const Postgis* installed = find_postgis();
  if (installed == nullptr || !IsA(expression, FuncExpr)) return expression;
  const FuncExpr* cast = castNode(FuncExpr, expression);
  return cast->funcid == installed->geography_cast ? static_cast<Expr*>(linitial(cast->args))
                                                   : expression;
}

StoredGeometry stored_geometry_header(Datum value) {
  auto* stored = reinterpret_cast<varlena*>(DatumGetPointer(value));
  if (VARATT_IS_COMPRESSED(stored) || VARATT_IS_EXTERNAL(stored)) {
    const StoredGeometry header = stored_geometry(PointerGetDatum(
        call(pg_detoast_datum_slice, stored, 0, int32{StoredGeometry::kHeaderSize})));
    if (header.stored_box()) return header;
  }
  return stored_geometry(value);
}

}  // namespace geoshard::pg
