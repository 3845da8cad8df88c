#include "extension/pg/remote/wait.hpp"

#include <algorithm>
#include <array>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <storage/latch.h>
#include <tcop/tcopprot.h>
#include <utils/wait_event.h>

bool pq_check_connection();  // libpq/libpq.h needs Kerberos's headers
}

namespace geoshard::pg {
namespace {

using std::chrono::milliseconds;

constexpr milliseconds kClientCheckInterval(250);

struct Watch {
  Connection* connection;
  uint64_t serial;
  int socket;
  uint32_t events;

  friend bool operator==(const Watch&, const Watch&) = default;
};

/// Building a set takes several system calls, and one wait is usually for the same as the last.
class CachedWaitSet {
 public:
  WaitEventSet* watching(const std::vector<Watch>& watches) {
    if (is_complete_ && watches == watches_) return set_;
    is_complete_ = false;
    watches_ = watches;
    call([&] {
      if (set_ != nullptr) FreeWaitEventSet(std::exchange(set_, nullptr));
      set_ = CreateWaitEventSet(TopMemoryContext, static_cast<int>(watches.size()) + 2);
      AddWaitEventToSet(set_, WL_LATCH_SET, PGINVALID_SOCKET, MyLatch, nullptr);
      AddWaitEventToSet(set_, WL_EXIT_ON_PM_DEATH, PGINVALID_SOCKET, nullptr, nullptr);
      for (const Watch& watch : watches) {
        AddWaitEventToSet(set_, watch.events, watch.socket, nullptr, watch.connection);
      }
    });
    // While it connects, libpq may replace a socket by another of the same number.
    is_complete_ = std::all_of(watches.begin(), watches.end(), [](const Watch& watch) {
      return watch.connection->is_established();
    });
    return set_;
  }

 private:
  WaitEventSet* set_ = nullptr;
  std::vector<Watch> watches_;
  bool is_complete_ = false;
};

bool is_alive(const Connection* connection) {
  const auto& all = Connection::all();
  return std::find(all.begin(), all.end(), connection) != all.end();
}

/// By default the server notices only when it next writes, and the nodes would work on till then.
void notice_lost_client() {
  static Clock::time_point next_check;
  // A parallel worker's output is "remote" too, but it has no socket.
  const bool has_client = whereToSendOutput == DestRemote && MyProcPort != nullptr;
  if (!has_client || InterruptHoldoffCount > 0 || Clock::now() < next_check) return;
  next_check = Clock::now() + kClientCheckInterval;
  if (call(pq_check_connection)) return;
  ClientConnectionLost = 1;
  InterruptPending = 1;
}

void wait_once(Clock::time_point wake_at) {
  std::vector<Watch> watches;
  for (Connection* connection : Connection::all()) {
    const auto interest = connection->interest();
    if (!interest) continue;
    const uint32_t events =
        (interest->reads ? WL_SOCKET_READABLE : 0) | (interest->writes ? WL_SOCKET_WRITEABLE : 0);
    watches.push_back({connection, connection->serial(), interest->socket, events});
    wake_at = std::min(wake_at, interest->wake_at);
  }

  // A session that asks one node after another keeps a set for each.
  static std::array<CachedWaitSet, 8> caches;
  WaitEventSet* set =
      caches[watches.empty() ? 0 : watches.front().serial % caches.size()].watching(watches);
  const auto timeout = std::clamp(std::chrono::ceil<milliseconds>(wake_at - Clock::now()),
                                  milliseconds(0), kClientCheckInterval);
  std::vector<WaitEvent> events(watches.size() + 2);
  events.resize(call(WaitEventSetWait, set, timeout.count(), events.data(),
                     static_cast<int>(events.size()), PG_WAIT_EXTENSION));
  // A set latch hides the sockets' events, so their silence then proves nothing.
  if (!events.empty() && (events.front().events & WL_LATCH_SET) != 0) {
    ResetLatch(MyLatch);
    return;
  }

  // Newest first, so that a helper has advanced before its owner looks at it.
  const std::vector<Connection*> connections = Connection::all();
  for (size_t i = connections.size(); i-- > 0;) {
    Connection* connection = connections[i];
    if (!is_alive(connection)) continue;
    connection->advance(std::any_of(events.begin(), events.end(), [&](const WaitEvent& event) {
      return event.user_data == connection;
    }));
    connection->report_notices();
  }
}

}  // namespace

bool wait_until(const std::function<bool()>& condition, Clock::time_point deadline) {
  while (!condition()) {
    if (Clock::now() >= deadline) return false;
    notice_lost_client();
    check_for_interrupts();
    wait_once(deadline);
  }
  return true;
}

void await(std::span<const ReplyPtr> replies) {
  wait_until([&] {
    for (const ReplyPtr& reply : replies) reply->check();
    return std::all_of(replies.begin(), replies.end(),
                       [](const ReplyPtr& reply) { return reply->is_complete; });
  });
}

const Reply& await(const ReplyPtr& reply) {
  await(std::span(&reply, 1));
  return *reply;
}

void flush(Connection& connection) {
  wait_until([&] { return !connection.has_unsent_data(); });
  if (const Error* failure = connection.failure()) throw Error(*failure);
}

void stop(Connection& connection, const ReplyPtr& reply) {
  const auto is_over = [&] {
    reply->batches.clear();
    return reply->is_complete;
  };
  // A cancel costs a connection, and one that arrives between two messages is ignored.
  for (milliseconds patience(3); !wait_until(is_over, Clock::now() + patience);
       patience = milliseconds(100)) {
    if (connection.is_running_alone(reply)) connection.cancel();
  }
  // The cancel must not hit the next statement.
  wait_until([&] { return !connection.has_helper(); });
}

}  // namespace geoshard::pg
