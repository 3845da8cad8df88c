#pragma once

// Background work. One launcher, which is in no database and sleeps until it is asked, starts a
// worker for a job in a database. A worker exits when it has nothing left to do.

#include <chrono>
#include <functional>

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

enum class Job : uint8_t { kResolve, kMaintain };

void install_launcher() SERVER_STYLE;

/// Has the job run in this database after `delay`, or sooner if it was already due sooner.
void schedule(Job job, std::chrono::milliseconds delay) noexcept;

/// For workers: runs `body` in a transaction of its own, with an active snapshot, and commits.
void in_transaction(const std::function<void()>& body);

}  // namespace geoshard::proxy
