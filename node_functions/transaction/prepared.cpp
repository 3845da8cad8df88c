#include "node_functions/transaction/prepared.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/settings.hpp"

extern "C" {
#include <access/htup_details.h>
#include <executor/executor.h>
#include <storage/lmgr.h>
#include <storage/proc.h>
#include <utils/fmgroids.h>
}

namespace geoshard::node {
namespace {

/// The server keeps the list to itself, but for the function behind pg_prepared_xacts.
/// Its rows are (transaction, gid, prepared, ownerid, dbid).
List* prepared_rows() SERVER_STYLE {
  FmgrInfo function;
  fmgr_info(F_PG_PREPARED_XACT, &function);
  ReturnSetInfo set{.type = T_ReturnSetInfo, .econtext = CreateStandaloneExprContext()};
  LOCAL_FCINFO(call, 0);
  InitFunctionCallInfoData(*call, &function, 0, InvalidOid, nullptr, pg::as_node(&set));
  List* rows = NIL;
  for (Datum row = FunctionCallInvoke(call); set.isDone != ExprEndResult;
       row = FunctionCallInvoke(call)) {
    rows = lappend(rows, DatumGetPointer(row));
  }
  FreeExprContext(set.econtext, true);
  return rows;
}

void await(const PreparedTransaction& transaction) {
  const int lock_timeout = std::exchange(LockTimeout, pg::shared_settings().node_timeout_ms);
  try {
    pg::call(XactLockTableWait, transaction.node_xid, nullptr, nullptr, XLTW_None);
    LockTimeout = lock_timeout;
  } catch (const pg::ServerError& error) {
    LockTimeout = lock_timeout;
    if (error.data().sqlerrcode != ERRCODE_LOCK_NOT_AVAILABLE) throw;
    throw Error(sqlstate::kLockNotAvailable,
                "transaction \"" + transaction.id.encode() + "\" is still in doubt")
        .with_detail("It has ended on the proxy, which has not yet told this node how.")
        .with_hint("See geoshard.in_doubt_transactions and the proxy's log.");
  }
}

}  // namespace

std::vector<PreparedTransaction> list_prepared(Origin origin) {
  std::vector<PreparedTransaction> prepared;
  for (auto* row : pg::each<HeapTupleHeaderData>(pg::call(prepared_rows))) {
    const auto column = [&](AttrNumber number) {
      bool is_null = false;
      return pg::call(GetAttributeByNum, row, number, &is_null);
    };
    const auto id = GlobalId::decode(pg::varlena_bytes(column(2)));
    if (id && id->origin == origin && DatumGetObjectId(column(5)) == MyDatabaseId) {
      prepared.push_back({*id, DatumGetTransactionId(column(1))});
    }
  }
  return prepared;
}

void await_finished_transactions(const View& view) {
  for (const PreparedTransaction& transaction : list_prepared(view.origin)) {
    if (view.regards_as_finished(transaction.id.xid)) await(transaction);
  }
}

}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_await_commits) {
  using namespace geoshard;
  node::await_finished_transactions(View::decode(pg::varlena_bytes(PG_GETARG_DATUM(0))));
  PG_RETURN_VOID();
}
