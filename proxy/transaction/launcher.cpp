#include "proxy/transaction/launcher.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <vector>

#include "extension/pg/shared_memory.hpp"
#include "proxy/transaction/identity.hpp"
#include "proxy/transaction/maintenance.hpp"
#include "proxy/transaction/resolver.hpp"

extern "C" {
#include <access/heapam.h>
#include <access/xact.h>
#include <catalog/pg_database.h>
#include <commands/dbcommands.h>
#include <postmaster/bgworker.h>
#include <postmaster/interrupt.h>
#include <storage/latch.h>
#include <storage/lock.h>
#include <storage/spin.h>
#include <tcop/tcopprot.h>
#include <utils/guc.h>
#include <utils/snapmgr.h>
#include <utils/timestamp.h>
#include <utils/wait_event.h>

PGDLLEXPORT void geoshard_launcher_main(Datum argument);
PGDLLEXPORT void geoshard_worker_main(Datum argument);
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;

constexpr int kMostRequests = 256;
constexpr std::chrono::milliseconds kUntilWoken(-1);
constexpr TimestampTz kTick = USECS_PER_SEC;

struct Task {
  Oid database;
  Job job;

  friend auto operator<=>(const Task&, const Task&) = default;
};

struct Request {
  Task task;
  TimestampTz due;
};

/// A request stays here until its worker starts, so most commits need not wake the launcher.
struct Requests {
  Requests() { SpinLockInit(&lock); }

  slock_t lock;
  Latch* launcher = nullptr;
  /// Makes the launcher visit every database, which makes up for any request that was lost.
  bool has_overflowed = false;
  int count = 0;
  Request pending[kMostRequests];

  Request* find(Task task) {
    return std::find_if(pending, pending + count, [&](const Request& r) { return r.task == task; });
  }
};

Requests& requests() { return *pg::SharedMemory<Requests>::get(); }

void request(Task task, std::chrono::microseconds delay) noexcept {
  const TimestampTz due = GetCurrentTimestamp() + delay.count();
  Requests& shared = requests();
  SpinLockAcquire(&shared.lock);
  Request* found = shared.find(task);
  const bool is_new = found == shared.pending + shared.count;
  const bool is_news = is_new || due < found->due;
  if (is_new && shared.count == kMostRequests) {
    shared.has_overflowed = true;
  } else if (is_news) {
    *found = {task, due};
    shared.count += is_new ? 1 : 0;
  }
  Latch* launcher = shared.launcher;
  SpinLockRelease(&shared.lock);
  if (is_news && launcher != nullptr) SetLatch(launcher);
}

void withdraw(Task task) {
  Requests& shared = requests();
  SpinLockAcquire(&shared.lock);
  Request* found = shared.find(task);
  if (found != shared.pending + shared.count) *found = shared.pending[--shared.count];
  SpinLockRelease(&shared.lock);
}

BackgroundWorker describe_worker(const char* name, const char* function) {
  BackgroundWorker worker{.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION,
                          .bgw_start_time = BgWorkerStart_RecoveryFinished,
                          .bgw_restart_time = BGW_NEVER_RESTART,
                          .bgw_library_name = "geoshard"};
  strlcpy(worker.bgw_name, name, BGW_MAXLEN);
  strlcpy(worker.bgw_type, name, BGW_MAXLEN);
  strlcpy(worker.bgw_function_name, function, BGW_MAXLEN);
  return worker;
}

std::set<Oid> connectable_databases() {
  std::set<Oid> databases;
  pg::call([&] {
    Relation table = table_open(DatabaseRelationId, AccessShareLock);
    TableScanDesc scan = table_beginscan_catalog(table, 0, nullptr);
    while (HeapTuple row = heap_getnext(scan, ForwardScanDirection)) {
      auto* database = reinterpret_cast<Form_pg_database>(GETSTRUCT(row));
      if (database->datallowconn && !database_is_invalid_form(database)) {
        databases.insert(database->oid);
      }
    }
    table_endscan(scan);
    table_close(table, AccessShareLock);
  });
  return databases;
}

/// Whoever drops, copies or renames a database locks it, then gives others 5 s to leave.
bool must_be_vacated(Oid database) SERVER_STYLE {
  LOCKTAG tag;
  SET_LOCKTAG_OBJECT(tag, InvalidOid, DatabaseRelationId, database, 0);
  if (LockAcquire(&tag, RowExclusiveLock, false, true) == LOCKACQUIRE_NOT_AVAIL) return true;
  LockRelease(&tag, RowExclusiveLock, false);
  return false;
}

class Launcher {
 public:
  /// Returns when to come back, if at all.
  std::optional<TimestampTz> step() {
    pg::call([] {
      StartTransactionCommand();
      GetTransactionSnapshot();
    });
    databases_ = connectable_databases();
    supervise_workers();
    const auto next = start_due_workers();
    pg::call(CommitTransactionCommand);
    return next;
  }

 private:
  void supervise_workers() {
    std::erase_if(workers_, [](const auto& entry) {
      const auto& [task, handle] = entry;
      pid_t pid = 0;
      const BgwHandleStatus status = pg::call(GetBackgroundWorkerPid, handle, &pid);
      if (status == BGWH_STARTED && pg::call(must_be_vacated, task.database)) {
        pg::call(TerminateBackgroundWorker, handle);
      }
      if (status == BGWH_STOPPED) pfree(handle);
      return status == BGWH_STOPPED;
    });
  }

  std::optional<TimestampTz> start_due_workers() {
    std::vector<Request> pending(kMostRequests);
    Requests& shared = requests();
    SpinLockAcquire(&shared.lock);
    const int count = shared.count;
    std::copy_n(shared.pending, count, pending.begin());
    must_visit_all_ |= std::exchange(shared.has_overflowed, false);
    SpinLockRelease(&shared.lock);
    pending.resize(count);
    // When workers are scarce, the longest overdue goes first.
    std::sort(pending.begin(), pending.end(),
              [](const Request& a, const Request& b) { return a.due < b.due; });

    const TimestampTz now = GetCurrentTimestamp();
    TimestampTz next = DT_NOEND;
    for (const auto& [task, due] : pending) {
      if (due > now) {
        next = std::min(next, due);
      } else if (!databases_.contains(task.database)) {
        withdraw(task);
      } else {
        // The worker withdraws the request, which so stands if it fails to start.
        start(task);
        next = std::min(next, now + kTick);
      }
    }

    if (std::exchange(must_visit_all_, false)) unvisited_ = databases_;
    if (!unvisited_.empty() && workers_.size() < 2) {
      request({unvisited_.extract(unvisited_.begin()).value(), Job::kResolve}, 0s);
    }
    if (!workers_.empty() || !unvisited_.empty()) next = std::min(next, now + kTick);
    return next != DT_NOEND ? std::optional(next) : std::nullopt;
  }

  void start(Task task) {
    if (workers_.contains(task) || pg::call(must_be_vacated, task.database)) return;
    BackgroundWorker worker =
        describe_worker(task.job == Job::kResolve ? "geoshard resolver" : "geoshard maintenance",
                        "geoshard_worker_main");
    std::memcpy(worker.bgw_extra, &task, sizeof(task));
    worker.bgw_notify_pid = MyProcPid;
    BackgroundWorkerHandle* handle = nullptr;
    const pg::ContextScope scope(TopMemoryContext);
    if (pg::call(RegisterDynamicBackgroundWorker, &worker, &handle)) workers_[task] = handle;
  }

  std::set<Oid> databases_;
  std::map<Task, BackgroundWorkerHandle*> workers_;
  /// After a crash, any database may have transactions in doubt.
  bool must_visit_all_ = true;
  std::set<Oid> unvisited_;
};

void handle_signals() SERVER_STYLE {
  pqsignal(SIGHUP, SignalHandlerForConfigReload);
  pqsignal(SIGTERM, die);
  BackgroundWorkerUnblockSignals();
}

void nap(std::chrono::milliseconds duration) {
  pg::call([&] {
    WaitLatch(MyLatch,
              WL_LATCH_SET | WL_EXIT_ON_PM_DEATH | (duration != kUntilWoken ? WL_TIMEOUT : 0),
              duration.count(), PG_WAIT_EXTENSION);
    ResetLatch(MyLatch);
    CHECK_FOR_INTERRUPTS();
    if (ConfigReloadPending == 0) return;
    ConfigReloadPending = 0;
    ProcessConfigFile(PGC_SIGHUP);
  });
}

void run_launcher() {
  Requests& shared = requests();
  SpinLockAcquire(&shared.lock);
  shared.launcher = MyLatch;
  SpinLockRelease(&shared.lock);

  Launcher launcher;
  while (true) {
    const auto next = launcher.step();
    nap(next ? std::chrono::milliseconds(
                   TimestampDifferenceMilliseconds(GetCurrentTimestamp(), *next))
             : kUntilWoken);
  }
}

Task own_task;
bool is_done = false;

void run_worker() SERVER_STYLE {
  std::memcpy(&own_task, MyBgworkerEntry->bgw_extra, sizeof(own_task));
  before_shmem_exit(
      [](int, Datum) {
        if (!is_done) request(own_task, own_task.job == Job::kResolve ? 1s : 10s);
      },
      0);
  withdraw(own_task);
  handle_signals();
  BackgroundWorkerInitializeConnectionByOid(own_task.database, InvalidOid, 0);

  // The database's owner may have set any of these.
  constexpr const char* kSettings[][2] = {{"search_path", "pg_catalog, pg_temp"},
                                          {"default_transaction_isolation", "read committed"},
                                          {"default_transaction_read_only", "off"},
                                          {"lock_timeout", "0"}};
  for (const auto& [name, value] : kSettings) {
    SetConfigOption(name, value, PGC_SUSET, PGC_S_OVERRIDE);
  }
  pg::entry([] { own_task.job == Job::kResolve ? run_resolver() : run_maintenance(); });
  is_done = true;
}

}  // namespace

void install_launcher() SERVER_STYLE {
  if (!process_shared_preload_libraries_in_progress) return;
  install_identity();
  pg::SharedMemory<Requests>::request("geoshard requests");
  BackgroundWorker launcher = describe_worker("geoshard launcher", "geoshard_launcher_main");
  launcher.bgw_restart_time = 1;
  RegisterBackgroundWorker(&launcher);
}

void schedule(Job job, std::chrono::milliseconds delay) noexcept {
  request({MyDatabaseId, job}, delay);
}

void in_transaction(const std::function<void()>& body) {
  pg::call([] {
    SetCurrentStatementStartTimestamp();
    StartTransactionCommand();
    PushActiveSnapshot(GetTransactionSnapshot());
  });
  body();
  pg::call([] {
    PopActiveSnapshot();
    CommitTransactionCommand();
  });
}

}  // namespace geoshard::proxy

void geoshard_launcher_main(Datum /*argument*/) {
  geoshard::proxy::handle_signals();
  BackgroundWorkerInitializeConnection(nullptr, nullptr, 0);
  geoshard::pg::entry([] { geoshard::proxy::run_launcher(); });
}

void geoshard_worker_main(Datum /*argument*/) { geoshard::proxy::run_worker(); }
