#include "proxy/planner/near_clause.hpp"

#include <array>

extern "C" {
#include <utils/builtins.h>
}

namespace geoshard::proxy {
namespace {

struct Implication {
  std::string_view function;
  bool on_geography;
  Predicate implied;
};

constexpr std::array<Implication, 11> kImplications{{
    {"geometry_contains", false, Predicate::kBoxesMeet},
    {"geometry_within", false, Predicate::kBoxesMeet},
    {"geometry_overlaps_nd", false, Predicate::kBoxesMeet},
    {"st_containsproperly", false, Predicate::kIntersects},
    {"st_3dintersects", false, Predicate::kIntersects},
    {"st_relate", false, Predicate::kIntersects},
    {"st_dfullywithin", false, Predicate::kDWithin},
    {"st_3ddwithin", false, Predicate::kDWithin},
    {"st_3ddfullywithin", false, Predicate::kDWithin},
    {"st_covers", true, Predicate::kIntersects},
    {"st_coveredby", true, Predicate::kIntersects},
}};

/// Whether a DE-9IM pattern has an interior or a boundary meet an interior or a boundary.
bool demands_contact(const Expr* pattern) SERVER_STYLE {
  if (!IsA(pattern, Const) || castNode(Const, pattern)->constisnull) return false;
  const std::string_view cells = TextDatumGetCString(castNode(Const, pattern)->constvalue);
  for (const size_t cell : {0, 1, 3, 4}) {
    if (cells.size() == 9 && strchr("Tt012", cells[cell]) != nullptr) return true;
  }
  return false;
}

bool match_implication(const Expr* clause, pg::SpatialClause* out) SERVER_STYLE {
  if (!IsA(clause, FuncExpr) && !IsA(clause, OpExpr)) return false;
  const bool is_call = IsA(clause, FuncExpr);
  const Oid function =
      is_call ? castNode(FuncExpr, clause)->funcid : get_opcode(castNode(OpExpr, clause)->opno);
  const List* arguments =
      is_call ? castNode(FuncExpr, clause)->args : castNode(OpExpr, clause)->args;
  const char* name = list_length(arguments) >= 2 ? pg::postgis_function_name(function) : nullptr;
  if (name == nullptr) return false;

  auto* left = static_cast<Expr*>(linitial(arguments));
  auto* right = static_cast<Expr*>(lsecond(arguments));
  auto* last = static_cast<Expr*>(llast(arguments));
  const pg::Postgis* postgis = pg::find_postgis();
  const Oid type = getBaseType(exprType(pg::as_node(left)));
  for (const auto& [known_name, on_geography, implied] : kImplications) {
    if (known_name != name || type != (on_geography ? postgis->geography : postgis->geometry)) {
      continue;
    }
    *out = {implied, on_geography, function,
            left,    right,        implied == Predicate::kDWithin ? last : nullptr};
    return known_name != "st_relate" || demands_contact(last);
  }
  return false;
}

}  // namespace

bool match_near_clause(const Expr* clause, pg::SpatialClause* out) SERVER_STYLE {
  return pg::match_spatial_clause(clause, out) || match_implication(clause, out);
}

const char* search_condition_sql(const Expr* clause, const SqlScope& scope) SERVER_STYLE {
  pg::SpatialClause near{};
  if (!match_implication(clause, &near)) return nullptr;
  // Boxes, and a margin of a metre, leave every close call to the clause itself.
  const char* left = expression_sql(near.left, scope);
  const char* right = expression_sql(near.right, scope);
  if (near.on_geography) return psprintf("st_dwithin(%s, %s, 1, false)", left, right);
  if (near.distance == nullptr) return psprintf("(%s && %s)", left, right);
  return psprintf("(%s && st_expand(%s, %s))", left, right, expression_sql(near.distance, scope));
}

}  // namespace geoshard::proxy
