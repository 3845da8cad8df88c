#include "extension/pg/distance_call.hpp"

#include "extension/pg/postgis.hpp"

namespace geoshard::pg {

bool match_distance(const Expr* expression, DistanceCall* out) SERVER_STYLE {
  Oid function = InvalidOid;
  List* arguments = NIL;
  if (IsA(expression, FuncExpr)) {
    function = castNode(FuncExpr, expression)->funcid;
    arguments = castNode(FuncExpr, expression)->args;
  } else if (IsA(expression, OpExpr)) {
    function = get_opcode(castNode(OpExpr, expression)->opno);
    arguments = castNode(OpExpr, expression)->args;
  }
  const char* found = list_length(arguments) >= 2 ? postgis_function_name(function) : nullptr;
  if (found == nullptr) return false;

  const std::string_view name = found;
  auto* left = static_cast<Expr*>(linitial(arguments));
  auto* right = static_cast<Expr*>(lsecond(arguments));
  if (IsA(left, NamedArgExpr) || IsA(right, NamedArgExpr)) return false;
  const Postgis* postgis = find_postgis();
  const Oid type = getBaseType(exprType(as_node(left)));
  if (!postgis->is_spatial(type)) return false;

  *out = {Measure::kPlane, function, left, right, true};
  if (name == "geometry_distance_centroid") return true;
  if (name == "geography_distance_knn") {
    out->measure = Measure::kSphere;
    return true;
  }
  if (name != "st_distance") return false;
  if (type == postgis->geography) out->measure = Measure::kSpheroid;
  if (list_length(arguments) == 2) return true;
  const auto* third = static_cast<const Node*>(lthird(arguments));
  if (!IsA(third, Const) || castNode(Const, third)->constisnull) return false;
  out->use_spheroid = DatumGetBool(castNode(Const, third)->constvalue);
  return true;
}

}  // namespace geoshard::pg
