#include "proxy/rebalance/stages.hpp"

#include "extension/pg/remote/wait.hpp"

extern "C" {
#include <access/xact.h>
#include <executor/spi.h>
#include <storage/proc.h>
#include <tcop/utility.h>
#include <utils/resowner.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {

void Stages::in_procedure(FunctionCallInfo fcinfo, const char* name,
                          const std::function<void(Stages&)>& body) {
  pg::call(PreventCommandIfReadOnly, name);
  const Node* call = fcinfo->context;
  if (call == nullptr || !IsA(call, CallContext) || castNode(CallContext, call)->atomic) {
    throw Error(sqlstate::kActiveSqlTransaction,
                std::string(name) + " cannot run inside a transaction block or a function")
        .with_detail("It commits as it goes.")
        .with_hint("Send the CALL by itself, in autocommit mode.");
  }
  pg::call([] {
    SPI_connect_ext(SPI_OPT_NONATOMIC);
    SPI_commit();
  });
  Stages stages(CurrentMemoryContext, std::chrono::milliseconds(LockTimeout));
  body(stages);
  pg::call(SPI_finish);
}

bool Stages::attempt(const std::function<bool()>& body) {
  pg::call([&] {
    if (is_background()) {
      SetCurrentStatementStartTimestamp();
      StartTransactionCommand();
    }
    XactIsoLevel = XACT_READ_COMMITTED;
    PushActiveSnapshot(GetTransactionSnapshot());
    MemoryContextSwitchTo(CurTransactionContext);
  });
  const bool commits = body();
  MemoryContextSwitchTo(is_background() ? TopMemoryContext : procedure_memory_);
  pg::call([&] {
    PopActiveSnapshot();
    if (is_background()) {
      commits ? CommitTransactionCommand() : AbortCurrentTransaction();
    } else {
      commits ? SPI_commit() : SPI_rollback();
    }
  });
  return commits;
}

void Stages::run(const std::function<void()>& body) {
  attempt([&] {
    body();
    return true;
  });
}

pg::Clock::time_point Stages::deadline() const {
  return patience_.count() > 0 ? pg::Clock::now() + patience_ : pg::Clock::time_point::max();
}

bool unless_locked_out(const std::function<void()>& body) {
  MemoryContext memory = CurrentMemoryContext;
  ResourceOwner owner = CurrentResourceOwner;
  pg::call(BeginInternalSubTransaction, nullptr);
  MemoryContextSwitchTo(memory);
  std::exception_ptr failure;
  bool is_locked_out = false;
  try {
    body();
  } catch (const pg::ServerError& error) {
    const int code = error.data().sqlerrcode;
    is_locked_out = code == ERRCODE_LOCK_NOT_AVAILABLE || code == ERRCODE_T_R_DEADLOCK_DETECTED;
    failure = std::current_exception();
  } catch (const Error& error) {
    is_locked_out = error.code == sqlstate::kLockNotAvailable;
    failure = std::current_exception();
  }
  pg::call(failure ? RollbackAndReleaseCurrentSubTransaction : ReleaseCurrentSubTransaction);
  MemoryContextSwitchTo(memory);
  CurrentResourceOwner = owner;
  if (failure && !is_locked_out) std::rethrow_exception(failure);
  return !failure;
}

Snapshot take_snapshot() {
  return pg::call([] { return RegisterSnapshot(GetLatestSnapshot()); });
}

void release_snapshot(Snapshot snapshot) { pg::call(UnregisterSnapshot, snapshot); }

void sleep_for(std::chrono::milliseconds duration) {
  pg::wait_until([] { return false; }, pg::Clock::now() + duration);
}

}  // namespace geoshard::proxy
