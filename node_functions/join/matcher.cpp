#include "node_functions/join/matcher.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"

extern "C" {
#include <catalog/objectaccess.h>
#include <utils/acl.h>
}

namespace geoshard::node {
namespace {

/// With the checks that an expression would make.
void look_up_function(Oid function, FmgrInfo* info) SERVER_STYLE {
  const AclResult access = pg_proc_aclcheck(function, GetUserId(), ACL_EXECUTE);
  if (access != ACLCHECK_OK) aclcheck_error(access, OBJECT_FUNCTION, get_func_name(function));
  InvokeFunctionExecuteHook(function);
  fmgr_info(function, info);
}

/// A point's shape is not worth keeping.
template <class Use>
Verdict with_sphere_shape(RowIndex& index, RowIndex::Entry& entry, Use use) {
  if (!entry.row->is_point()) return use(index.sphere_shape(entry));
  return use(SphereShape(pg::stored_geometry(PointerGetDatum(entry.row->key()))));
}

}  // namespace

Matcher::Matcher(const JoinPlan& plan, PlanState* node, SlotFiller columns, MemoryContext scratch)
    : predicate_(plan.predicate),
      on_geography_(plan.on_geography),
      plan_(plan),
      columns_(std::move(columns)),
      context_(node->ps_ExprContext),
      guards_(pg::call(ExecInitQual, plan.guards, node)),
      filters_(pg::call(ExecInitQual, plan.filters, node)),
      scratch_(scratch) {
  pg::call([&] {
    look_up_function(plan.function, &function_);
    if (plan.build.key_is_cast || plan.probe.key_is_cast) {
      look_up_function(pg::find_postgis()->geography_cast, &cast_);
    }
  });
}

bool Matcher::passes(ExprState* quals, const Row& build, const Row& probe) {
  columns_.fill(&build, &probe);
  return pg::call([&] { return ExecQualAndReset(quals, context_); });
}

Verdict Matcher::judge_on_sphere(RowIndex& builds, RowIndex::Entry& build, RowIndex& probes,
                                 RowIndex::Entry& probe) {
  const int32_t srid = build.row->srid;
  const double metres = distance(*build.row, *probe.row);
  if (!sphere_ || sphere_->srid != srid || sphere_->distance != metres) {
    sphere_ = {srid, metres};
    if (const auto spheroid = pg::spheroid_of(srid)) {
      sphere_->within.emplace(*spheroid, metres, constants_.use_spheroid);
    }
  }
  if (!sphere_->within) return Verdict::kUndecided;
  return with_sphere_shape(builds, build, [&](const SphereShape& a) {
    return with_sphere_shape(probes, probe,
                             [&](const SphereShape& b) { return (*sphere_->within)(a, b); });
  });
}

bool Matcher::ask_postgis(const Row& build, const Row& probe) {
  const pg::ContextScope scope(scratch_);
  return pg::call([&] {
    CHECK_FOR_INTERRUPTS();
    // Keys go as they were stored: PostGIS recognises a TOAST pointer that it has just seen.
    const auto argument = [&](const Row& row, const InputPlan& input) {
      const Datum key = PointerGetDatum(row.key());
      return input.key_is_cast ? FunctionCall1(&cast_, key) : key;
    };
    LOCAL_FCINFO(call, 4);
    InitFunctionCallInfoData(*call, &function_, function_.fn_nargs, InvalidOid, nullptr, nullptr);
    call->args[plan_.build_key_comes_first ? 0 : 1] = {argument(build, plan_.build), false};
    call->args[plan_.build_key_comes_first ? 1 : 0] = {argument(probe, plan_.probe), false};
    call->args[2] = {Float8GetDatum(distance(build, probe)), false};
    call->args[3] = {BoolGetDatum(constants_.use_spheroid), false};
    const Datum result = FunctionCallInvoke(call);
    MemoryContextReset(scratch_);
    return !call->isnull && DatumGetBool(result);
  });
}

}  // namespace geoshard::node
