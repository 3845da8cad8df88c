#include "proxy/rebalance/writer_pause.hpp"

#include <algorithm>

#include "proxy/catalog/sql.hpp"
#include "proxy/rebalance/stages.hpp"
#include "proxy/write/fragment_lock.hpp"

extern "C" {
#include <utils/guc.h>
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;
using std::chrono::milliseconds;

/// New writers queue behind us for this long, and longer only where their transactions overlap.
constexpr milliseconds kFirstPatience = 100ms;
constexpr milliseconds kMostPatience = 3200ms;
/// How long someone may wait for us while we wait for writers.
constexpr milliseconds kCourtesy = 500ms;
constexpr milliseconds kPoll = 10ms;

bool try_lock(const LOCKTAG& tag) {
  return pg::call(LockAcquire, &tag, ExclusiveLock, false, true) != LOCKACQUIRE_NOT_AVAIL;
}

bool queue_for(const LOCKTAG& tag, milliseconds patience) {
  return unless_locked_out([&] {
    const std::string limit = std::to_string(patience.count());
    pg::call([&] {
      const int level = NewGUCNestLevel();
      set_config_option("lock_timeout", limit.c_str(), PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE,
                        true, 0, false);
      LockAcquire(&tag, ExclusiveLock, false, false);
      CHECK_FOR_INTERRUPTS();  // the time may have run out just as it was granted
      AtEOXact_GUC(true, level);
    });
  });
}

/// Polling makes no edge for the deadlock detector, which could choose the user's transaction.
bool poll_until(const std::function<bool()>& condition, pg::Clock::time_point deadline) {
  auto next_look = pg::Clock::now() + kCourtesy;
  for (; !condition(); sleep_for(kPoll)) {
    const auto now = pg::Clock::now();
    if (now >= deadline) return false;
    if (now < next_look) continue;
    if (is_waited_for()) return false;
    next_look = now + kCourtesy;
  }
  return true;
}

}  // namespace

bool is_waited_for() {
  return sql_value(
             "SELECT 1 FROM pg_locks WHERE CASE WHEN NOT granted THEN "
             "pg_backend_pid() = ANY (pg_blocking_pids(pid)) END LIMIT 1")
      .has_value();
}

void resume_writers(const TableInfo& table, FragmentId fragment) {
  const LOCKTAG tag = fragment_lock(table, fragment);
  pg::call(LockRelease, &tag, ExclusiveLock, false);
}

bool outlast_writers(const TableInfo& table, FragmentId fragment, pg::Clock::time_point deadline) {
  const LOCKTAG tag = fragment_lock(table, fragment);
  int count = 0;
  VirtualTransactionId* writers = pg::call(GetLockConflicts, &tag, ExclusiveLock, &count);
  const auto has_ended = [](VirtualTransactionId id) {
    return pg::call(VirtualXactLock, id, false);
  };
  const bool have_ended =
      poll_until([&] { return std::all_of(writers, writers + count, has_ended); }, deadline);
  pfree(writers);
  return have_ended;
}

bool pause_writers(const TableInfo& table, FragmentId fragment, pg::Clock::time_point deadline,
                   const std::function<void()>& catch_up) {
  const LOCKTAG tag = fragment_lock(table, fragment);
  for (milliseconds patience = kFirstPatience;; patience = std::min(2 * patience, kMostPatience)) {
    catch_up();
    if (try_lock(tag)) return true;
    if (is_waited_for()) return poll_until([&] { return try_lock(tag); }, deadline);
    if (queue_for(tag, patience)) return true;
    if (!outlast_writers(table, fragment, deadline) || pg::Clock::now() >= deadline) return false;
    // The writers that were held up have their turn.
    if (try_lock(tag)) return true;
    sleep_for(patience);
  }
}

}  // namespace geoshard::proxy
