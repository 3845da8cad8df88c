#include "node_functions/query/own_function.hpp"

#include <string>

extern "C" {
#include <access/transam.h>
#include <catalog/namespace.h>
}

namespace geoshard::node {

FuncExpr* as_call_of(const void* expression, const char* name) SERVER_STYLE {
  if (expression == nullptr || !IsA(expression, FuncExpr)) return nullptr;
  FuncExpr* call = castNode(FuncExpr, expression);
  const bool matches = call->funcid >= FirstNormalObjectId &&
                       strcmp(get_func_name(call->funcid), name) == 0 &&
                       get_func_namespace(call->funcid) == get_namespace_oid("geoshard_node", true);
  return matches ? call : nullptr;
}

Datum constant_argument(const void* argument, ParamListInfo parameters) SERVER_STYLE {
  if (IsA(argument, Const) && !castNode(Const, argument)->constisnull) {
    return castNode(Const, argument)->constvalue;
  }
  if (IsA(argument, Param) && parameters != nullptr && parameters->paramFetch == nullptr) {
    const Param* reference = castNode(Param, argument);
    if (reference->paramkind == PARAM_EXTERN && reference->paramid <= parameters->numParams) {
      const ParamExternData& parameter = parameters->params[reference->paramid - 1];
      if (!parameter.isnull && parameter.ptype == reference->paramtype) return parameter.value;
    }
  }
  ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
          errmsg("this argument must be a constant or a parameter, and not NULL"),
          errhint("Query distributed tables through the proxy."));
}

void refuse_direct_call(const char* name) {
  throw Error(sqlstate::kFeatureNotSupported,
              std::string("geoshard_node.") + name + " cannot be called in this way")
      .with_hint(
          "Check that shared_preload_libraries has geoshard_node, and query distributed "
          "tables through the proxy.");
}

}  // namespace geoshard::node
