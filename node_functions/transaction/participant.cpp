#include "node_functions/transaction/participant.hpp"

#include <algorithm>
#include <vector>

#include "extension/pg/full_xid.hpp"
#include "extension/pg/postgis.hpp"
#include "node_functions/transaction/commit_log.hpp"
#include "node_functions/transaction/horizon.hpp"
#include "node_functions/transaction/prepared.hpp"

extern "C" {
#include <access/xact.h>
#include <storage/proc.h>
#include <utils/guc.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

struct CommandStart {
  CommandId on_proxy;
  CommandId here;
};

/// Both are of the last transaction that wrote, which need not be the current one.
CommitRecord record;
std::vector<CommandStart> command_starts;

bool is_participating() {
  return record.node_xid != 0 && record.node_xid == pg::full_xid(GetTopFullTransactionIdIfAny());
}

void join(std::string_view gid, const View& view) {
  const auto id = GlobalId::decode(gid);
  if (!id || id->origin != view.origin) {
    throw Error(sqlstate::kInvalidParameterValue, "the transaction's global id is malformed");
  }
  hold_horizon(id->origin);
  // By this the proxy finds the backend, should its session lose the connection.
  const std::string name(gid);
  pg::call(set_config_option, "application_name", name.c_str(), PGC_USERSET, PGC_S_SESSION,
           GUC_ACTION_LOCAL, true, 0, false);
  command_starts.clear();
  record = {.origin = id->origin,
            .proxy_xid = id->xid,
            .node_xid = pg::full_xid(pg::call(GetTopFullTransactionId)),
            .proxy_xmax_at_begin = view.xmax};
}

void begin_write(std::string_view gid, const View& view) {
  if (!is_participating()) join(gid, view);
  await_finished_transactions(view);
  if (command_starts.empty() || command_starts.back().on_proxy < view.command) {
    command_starts.push_back({view.command, pg::call(GetCurrentCommandId, false)});
  }
}

void log_commit(ProxyXid proxy_next_xid) {
  if (!is_participating()) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState, "no distributed transaction is open");
  }
  hold_horizon(record.origin);  // the lease may have run out meanwhile
  record.proxy_next_at_end = proxy_next_xid;
  record.has_subtransactions = MyProc->subxidStatus.count > 0 || MyProc->subxidStatus.overflowed;
  pg::call([] {
    CommitLog log;
    log.open(record.origin, GetActiveSnapshot(), RowExclusiveLock);
    log.insert(record);
    log.close();
  });
}

}  // namespace

CommandId local_command(CommandId proxy_command) {
  const auto first_unseen = std::partition_point(
      command_starts.begin(), command_starts.end(),
      [&](const CommandStart& start) { return start.on_proxy < proxy_command; });
  if (is_participating() && first_unseen != command_starts.end()) return first_unseen->here;
  return pg::call(GetCurrentCommandId, false);
}

}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_begin_write) {
  using namespace geoshard;
  node::begin_write(pg::varlena_bytes(PG_GETARG_DATUM(0)),
                    View::decode(pg::varlena_bytes(PG_GETARG_DATUM(1))));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_log_commit) {
  geoshard::node::log_commit(PG_GETARG_INT64(0));
  PG_RETURN_VOID();
}
