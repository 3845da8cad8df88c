#include "node_functions/ssql/confinement.hpp"

#include "extension/pg/run_as.hpp"

extern "C" {
#include <executor/executor.h>
#include <executor/spi.h>
#include <executor/tstoreReceiver.h>
#include <funcapi.h>
#include <utils/acl.h>
#include <utils/guc.h>
}

namespace geoshard::node {
namespace {

constexpr const char* kCallerRole = "geoshard_caller";
constexpr const char* kHiddenViews = "geoshard.hidden_views";

/// OIDs, between spaces. As a setting it reaches parallel workers, and ends with its transaction.
char* hidden_views = nullptr;
ExecutorCheckPerms_hook_type next_check = nullptr;

bool is_hidden(Oid relation) {
  for (char* at = hidden_views; at != nullptr && *at != '\0';) {
    const char* start = at;
    if (std::strtoul(start, &at, 10) == relation) return true;
    if (at == start) break;
  }
  return false;
}

bool check_permissions(List* range_table, bool raises) SERVER_STYLE {
  for (const auto* entry : pg::each<RangeTblEntry>(range_table)) {
    if (entry->rtekind != RTE_RELATION || !is_hidden(entry->relid)) continue;
    if (!raises) return false;
    ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
            errmsg("permission denied for table %s", get_rel_name(entry->relid)),
            errdetail("A distributed function reads only those tables of which its caller may "
                      "read every row and column."));
  }
  return next_check == nullptr || next_check(range_table, raises);
}

void run_confined(FunctionCallInfo fcinfo) SERVER_STYLE {
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  set_config_option(kHiddenViews, TextDatumGetCString(PG_GETARG_DATUM(2)), PGC_SUSET, PGC_S_SESSION,
                    GUC_ACTION_SAVE, true, 0, false);
  ParamListInfo parameters = makeParamList(1);
  parameters->params[0] = {PG_GETARG_DATUM(1), false, PARAM_FLAG_CONST, TEXTARRAYOID};
  DestReceiver* receiver = CreateTuplestoreDestReceiver();
  SetTuplestoreDestReceiverParams(receiver, result->setResult, CurrentMemoryContext, false,
                                  result->setDesc, "the query must return two columns of text");
  const SPIExecuteOptions options{
      .params = parameters, .must_return_tuples = true, .dest = receiver};
  SPI_connect();
  SPI_execute_extended(TextDatumGetCString(PG_GETARG_DATUM(0)), &options);
  SPI_finish();
}

}  // namespace

void install_confinement() SERVER_STYLE {
  DefineCustomStringVariable(
      kHiddenViews, "Lists the views that a distributed function may not read.", nullptr,
      &hidden_views, "", PGC_SUSET,
      GUC_NO_SHOW_ALL | GUC_NO_RESET_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE, nullptr,
      nullptr, nullptr);
  next_check = std::exchange(ExecutorCheckPerms_hook, check_permissions);
}

}  // namespace geoshard::node

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_run_confined) {
  pg::call(InitMaterializedSRF, fcinfo, 0);
  pg::run_as(pg::call(get_role_oid, node::kCallerRole, false),
             [&] { pg::call(node::run_confined, fcinfo); });
  return Datum{0};
}
