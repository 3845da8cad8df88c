#pragma once

// Work that takes several transactions, in a procedure or in a background worker.

#include <chrono>
#include <functional>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/connection.hpp"

extern "C" {
#include <utils/snapshot.h>
}

namespace geoshard::proxy {

class Stages {
 public:
  /// Commits what the caller of a procedure has done so far. A lock is waited for as long as
  /// lock_timeout allows.
  static void in_procedure(FunctionCallInfo fcinfo, const char* name,
                           const std::function<void(Stages&)>& body);
  /// For use outside any transaction.
  static Stages in_worker(std::chrono::milliseconds patience) { return {nullptr, patience}; }

  /// Runs `body` in a READ COMMITTED transaction of its own. If it returns false, that is rolled
  /// back, which releases session locks too. What it allocates goes with the transaction.
  bool attempt(const std::function<bool()>& body);
  void run(const std::function<void()>& body);

  [[nodiscard]] bool is_background() const { return procedure_memory_ == nullptr; }
  /// When to give up on a lock that is first asked for now.
  [[nodiscard]] pg::Clock::time_point deadline() const;

 private:
  Stages(MemoryContext procedure_memory, std::chrono::milliseconds patience)
      : procedure_memory_(procedure_memory), patience_(patience) {}

  MemoryContext procedure_memory_;
  std::chrono::milliseconds patience_;  // zero: no limit
};

/// Runs `body` in a subtransaction. If it fails for want of a lock, here or on a node, that is
/// rolled back and the result is false.
bool unless_locked_out(const std::function<void()>& body);

/// A snapshot that shows all that has committed. It must be released before its transaction
/// commits.
Snapshot take_snapshot();
void release_snapshot(Snapshot snapshot);

void sleep_for(std::chrono::milliseconds duration);

}  // namespace geoshard::proxy
