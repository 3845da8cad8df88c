#include "proxy/dispatch/task_assigner.hpp"

#include <algorithm>

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <catalog/pg_collation.h>
#include <parser/parse_func.h>
#include <utils/acl.h>
#include <utils/array.h>
#include <utils/guc.h>
#include <utils/regproc.h>
}

namespace geoshard::proxy {
namespace {

constexpr Oid kArguments[] = {REGCLASSOID, INT4OID, TEXTOID, TEXTARRAYOID, INT8ARRAYOID};
constexpr int kArgumentCount = std::size(kArguments);

char* task_assigner = nullptr;

FmgrInfo find_assigner() SERVER_STYLE {
  const Oid function =
      LookupFuncName(stringToQualifiedNameList(task_assigner), kArgumentCount, kArguments, true);
  if (!OidIsValid(function) || get_func_rettype(function) != TEXTOID || get_func_retset(function)) {
    ereport(
        ERROR, errcode(ERRCODE_UNDEFINED_FUNCTION),
        errmsg(
            "there is no function %s(regclass, integer, text, text[], bigint[]) that returns text",
            task_assigner),
        errhint("Create it, or reset geoshard.task_assigner."));
  }
  if (pg_proc_aclcheck(function, GetUserId(), ACL_EXECUTE) != ACLCHECK_OK) {
    aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_FUNCTION, get_func_name(function));
  }
  FmgrInfo info;
  fmgr_info(function, &info);
  return info;
}

/// Null for a fragment that is on every node.
const char* name_of(NodeId id, const std::vector<Member>& nodes) {
  const auto node =
      std::find_if(nodes.begin(), nodes.end(), [&](auto& each) { return each.id == id; });
  return node != nodes.end() ? node->name.c_str() : nullptr;
}

const char* ask(FmgrInfo* assigner, Oid table, const JoinDivision::TaskGroup& group,
                const std::vector<Member>& nodes) SERVER_STYLE {
  ArrayBuildState* homes = initArrayResult(TEXTOID, CurrentMemoryContext, false);
  ArrayBuildState* sizes = initArrayResult(INT8OID, CurrentMemoryContext, false);
  for (const Fragment* partner : group.partners) {
    const char* home = name_of(partner->node, nodes);
    accumArrayResult(homes, home != nullptr ? CStringGetTextDatum(home) : 0, home == nullptr,
                     TEXTOID, CurrentMemoryContext);
    accumArrayResult(sizes, Int64GetDatum(partner->bytes), false, INT8OID, CurrentMemoryContext);
  }
  const Datum values[] = {ObjectIdGetDatum(table), Int32GetDatum(group.anchor->id),
                          CStringGetTextDatum(name_of(group.anchor->node, nodes)),
                          makeArrayResult(homes, CurrentMemoryContext),
                          makeArrayResult(sizes, CurrentMemoryContext)};
  auto* call = static_cast<FunctionCallInfo>(palloc(SizeForFunctionCallInfo(kArgumentCount)));
  InitFunctionCallInfoData(*call, assigner, kArgumentCount, DEFAULT_COLLATION_OID, nullptr,
                           nullptr);
  for (int i = 0; i < kArgumentCount; ++i) call->args[i] = {values[i], false};
  const Datum answer = FunctionCallInvoke(call);
  return call->isnull ? nullptr : TextDatumGetCString(answer);
}

}  // namespace

void define_task_assigner() SERVER_STYLE {
  // The function learns the sizes of fragments, whatever its caller may read.
  DefineCustomStringVariable("geoshard.task_assigner",
                             "Names a function that chooses the node for a fragment's join tasks.",
                             nullptr, &task_assigner, "", PGC_SUSET, 0, nullptr, nullptr, nullptr);
}

std::map<FragmentId, NodeId> assign_tasks(Oid anchor, const JoinDivision& division,
                                          Snapshot snapshot) {
  std::map<FragmentId, NodeId> reassigned;
  if (*task_assigner == '\0') return reassigned;
  FmgrInfo assigner = pg::call(find_assigner);
  const std::vector<Member> nodes = read_nodes(snapshot);
  for (const JoinDivision::TaskGroup& group : division.task_groups()) {
    if (group.anchor->node == kEveryNode) continue;
    const char* name = pg::call(ask, &assigner, anchor, group, nodes);
    if (name == nullptr) continue;
    const auto node =
        std::find_if(nodes.begin(), nodes.end(), [&](auto& each) { return each.name == name; });
    if (node == nodes.end()) {
      throw Error(sqlstate::kUndefinedObject, std::string("the task assigner chose node \"") +
                                                  name + "\", which does not exist")
          .with_hint("It must return a name from geoshard.nodes, or NULL.");
    }
    if (node->id != group.anchor->node) reassigned[group.anchor->id] = node->id;
  }
  return reassigned;
}

}  // namespace geoshard::proxy
