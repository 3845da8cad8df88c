#include "node_functions/transaction/horizon.hpp"

#include "extension/pg/full_xid.hpp"
#include "extension/pg/settings.hpp"
#include "extension/pg/shared_memory.hpp"

extern "C" {
#include <access/xact.h>
#include <postmaster/bgworker.h>
#include <postmaster/interrupt.h>
#include <storage/proc.h>
#include <utils/guc.h>
#include <utils/snapmgr.h>
#include <utils/timestamp.h>
#include <utils/wait_event.h>

PGDLLEXPORT void geoshard_horizon_keeper_main(Datum argument);
}

namespace geoshard::node {
namespace {

constexpr int kMostOrigins = 256;
/// A proxy renews its hold several times a second. One that has gone must not stop vacuum for ever.
constexpr int kLeaseMs = 5 * 60 * 1000;

struct Hold {
  Oid database;
  Origin origin;
  TransactionId oldest;
  TransactionId newest;  // of the transactions that rely on it
  TimestampTz renewed;
};

/// Guarded by ProcArrayLock, like the xmin that it stands for.
struct Horizon {
  PGPROC* keeper = nullptr;
  int count = 0;
  Hold holds[kMostOrigins];

  Hold* find(Origin origin) {
    for (int i = 0; i < count; ++i) {
      if (holds[i].database == MyDatabaseId && holds[i].origin == origin) return &holds[i];
    }
    return nullptr;
  }

  void remove(Hold* hold) { *hold = holds[--count]; }

  void publish() const {
    TransactionId xmin = InvalidTransactionId;
    for (int i = 0; i < count; ++i) xmin = TransactionIdOlder(xmin, holds[i].oldest);
    keeper->xmin = xmin;
  }
};

Horizon* horizon() { return pg::SharedMemory<Horizon>::get(); }

bool try_hold(Origin origin) SERVER_STYLE {
  const TransactionId xid = GetTopTransactionId();
  const TimestampTz now = GetCurrentTimestamp();
  Horizon* shared = horizon();
  LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
  Hold* hold = shared->find(origin);
  if (hold == nullptr && shared->keeper != nullptr && shared->count < kMostOrigins) {
    hold = &shared->holds[shared->count++];
    *hold = {.database = MyDatabaseId, .origin = origin, .oldest = xid, .newest = xid};
    SetLatch(&shared->keeper->procLatch);
  }
  if (hold != nullptr) {
    hold->oldest = TransactionIdOlder(hold->oldest, xid);
    if (TransactionIdFollows(xid, hold->newest)) hold->newest = xid;
    hold->renewed = now;
    shared->publish();
  }
  LWLockRelease(ProcArrayLock);
  return hold != nullptr;
}

/// Returns whether any hold remains.
bool expire_holds() SERVER_STYLE {
  const TimestampTz now = GetCurrentTimestamp();
  Horizon* shared = horizon();
  LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
  for (int i = shared->count; i-- > 0;) {
    Hold* hold = &shared->holds[i];
    if (TimestampDifferenceExceeds(hold->renewed, now, kLeaseMs)) shared->remove(hold);
  }
  shared->publish();
  const bool remains = shared->count > 0;
  LWLockRelease(ProcArrayLock);
  return remains;
}

void resign(int /*code*/, Datum /*argument*/) SERVER_STYLE {
  LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
  horizon()->count = 0;
  horizon()->publish();
  horizon()->keeper = nullptr;
  LWLockRelease(ProcArrayLock);
}

void keep_horizon() SERVER_STYLE {
  pqsignal(SIGHUP, SignalHandlerForConfigReload);
  pqsignal(SIGTERM, SignalHandlerForShutdownRequest);
  BackgroundWorkerUnblockSignals();
  // Being in no database, the keeper is in the way of no DROP DATABASE.
  BackgroundWorkerInitializeConnection(nullptr, nullptr, 0);

  LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
  MyProc->statusFlags |= PROC_AFFECTS_ALL_HORIZONS;
  ProcGlobal->statusFlags[MyProc->pgxactoff] = MyProc->statusFlags;
  horizon()->keeper = MyProc;
  LWLockRelease(ProcArrayLock);
  before_shmem_exit(resign, 0);

  while (ShutdownRequestPending == 0) {
    WaitLatch(MyLatch, WL_LATCH_SET | WL_EXIT_ON_PM_DEATH | (expire_holds() ? WL_TIMEOUT : 0),
              kLeaseMs / 10, PG_WAIT_EXTENSION);
    ResetLatch(MyLatch);
    CHECK_FOR_INTERRUPTS();
    if (ConfigReloadPending != 0) {
      ConfigReloadPending = 0;
      ProcessConfigFile(PGC_SIGHUP);
    }
  }
  proc_exit(1);  // so that it is started again, unless the server is shutting down
}

}  // namespace

void install_horizon_keeper() SERVER_STYLE {
  if (!process_shared_preload_libraries_in_progress) return;
  pg::SharedMemory<Horizon>::request("geoshard horizon");
  BackgroundWorker worker{.bgw_name = "geoshard horizon keeper",
                          .bgw_type = "geoshard horizon keeper",
                          .bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION,
                          .bgw_start_time = BgWorkerStart_RecoveryFinished,
                          .bgw_restart_time = 1,
                          .bgw_library_name = "geoshard_node",
                          .bgw_function_name = "geoshard_horizon_keeper_main"};
  RegisterBackgroundWorker(&worker);
}

void hold_horizon(Origin origin) {
  // Just after a restart the keeper may not be up yet.
  constexpr int kNapMs = 10;
  for (int waited = 0; horizon() != nullptr && waited < pg::shared_settings().node_timeout_ms;
       waited += kNapMs) {
    if (pg::call(try_hold, origin)) return;
    pg_usleep(kNapMs * 1000L);
    pg::check_for_interrupts();
  }
  throw Error(sqlstate::kObjectNotInPrerequisiteState, "the geoshard horizon keeper is not running")
      .with_hint(
          "Add geoshard_node to the node's shared_preload_libraries, and leave it one of "
          "max_worker_processes.");
}

bool advance_horizon(Origin origin, TransactionId xid) SERVER_STYLE {
  Horizon* shared = horizon();
  if (shared == nullptr) return false;
  const TimestampTz now = GetCurrentTimestamp();
  LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
  Hold* hold = shared->find(origin);
  const bool remains = hold != nullptr && !TransactionIdFollows(xid, hold->newest);
  if (remains) {
    if (TransactionIdFollows(xid, hold->oldest)) hold->oldest = xid;
    hold->renewed = now;
  } else if (hold != nullptr) {
    shared->remove(hold);
  }
  if (hold != nullptr) shared->publish();
  LWLockRelease(ProcArrayLock);
  return remains;
}

bool try_lower_xmin(Origin origin, int64_t xid) SERVER_STYLE {
  if (horizon() == nullptr) return false;
  const int64_t next = pg::full_xid(ReadNextFullTransactionId());
  const auto xmin = static_cast<TransactionId>(xid);
  LWLockAcquire(ProcArrayLock, LW_SHARED);
  const Hold* hold = horizon()->find(origin);
  const bool is_held = hold != nullptr && pg::full_xid(hold->oldest, next) <= xid && xid < next &&
                       TransactionIdIsNormal(xmin);
  if (is_held) {
    MyProc->xmin = TransactionIdOlder(MyProc->xmin, xmin);
    TransactionXmin = TransactionIdOlder(TransactionXmin, xmin);
  }
  LWLockRelease(ProcArrayLock);
  return is_held;
}

}  // namespace geoshard::node

void geoshard_horizon_keeper_main(Datum /*argument*/) { geoshard::node::keep_horizon(); }
