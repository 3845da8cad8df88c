#include "node_functions/view.hpp"

#include <algorithm>
#include <limits>
#include <vector>

#include "extension/pg/full_xid.hpp"
#include "node_functions/transaction/commit_log.hpp"
#include "node_functions/transaction/horizon.hpp"
#include "node_functions/transaction/participant.hpp"
#include "node_functions/transaction/prepared.hpp"

extern "C" {
#include <access/xact.h>
#include <access/xlog.h>
#include <storage/procarray.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

constexpr int64_t kNever = std::numeric_limits<int64_t>::max();

/// The transactions that have committed here, but that a view does not show.
///
/// An old view hides any number, more than a snapshot can list. But once one of them began after
/// the view was taken, so did all with a higher node xid, and a lower xmax hides these together.
struct Hidden {
  std::vector<int64_t> listed;
  int64_t all_from = kNever;
  bool has_subtransactions = false;
  bool is_incomplete = false;

  [[nodiscard]] int64_t oldest() const {
    return listed.empty() ? all_from
                          : std::min(all_from, *std::min_element(listed.begin(), listed.end()));
  }
};

void find_hidden(const View& view, Snapshot snapshot, Hidden& hidden) {
  CommitLog log;
  log.open(view.origin, snapshot, AccessShareLock);
  ProxyXid end = kNever;
  const CommitRecord* record = log.seek(view.xmin());
  hidden.is_incomplete = record != nullptr && record->stands_for_trimmed();
  while (record != nullptr && record->proxy_xid < end && !hidden.is_incomplete) {
    if (view.regards_as_finished(record->proxy_xid)) {
      const auto next =
          std::upper_bound(view.running.begin(), view.running.end(), record->proxy_xid);
      record = log.seek(next != view.running.end() ? *next : view.xmax);
      continue;
    }
    if (record->proxy_xmax_at_begin > view.xmax) {
      hidden.all_from = std::min(hidden.all_from, record->node_xid);
      end = std::min(end, record->proxy_next_at_end);
    } else {
      hidden.listed.push_back(record->node_xid);
      hidden.has_subtransactions |= record->has_subtransactions;
    }
    record = log.next();
  }
  log.close();
}

/// The server's own is overwritten by the next one that it takes.
Snapshot current_snapshot() SERVER_STYLE {
  Snapshot current = IsolationUsesXactSnapshot() ? GetLatestSnapshot() : GetTransactionSnapshot();
  auto* copy = pg::allocate<SnapshotData>();
  *copy = {.snapshot_type = SNAPSHOT_MVCC,
           .xmin = current->xmin,
           .xmax = current->xmax,
           .xip = pg::allocate<TransactionId>(current->xcnt),
           .xcnt = current->xcnt,
           .subxip = pg::allocate<TransactionId>(current->subxcnt),
           .subxcnt = current->subxcnt,
           .suboverflowed = current->suboverflowed,
           .curcid = current->curcid,
           .whenTaken = current->whenTaken,
           .lsn = current->lsn};
  std::copy_n(current->xip, current->xcnt, copy->xip);
  std::copy_n(current->subxip, current->subxcnt, copy->subxip);
  return copy;
}

Error snapshot_too_old(const char* reason) {
  return Error(sqlstate::kSnapshotTooOld, "snapshot too old")
      .with_detail(reason)
      .with_hint("Retry the transaction. On a standby proxy, turn hot_standby_feedback on.");
}

void hide(Origin origin, const Hidden& hidden, Snapshot snapshot) {
  if (hidden.is_incomplete || !pg::call(try_lower_xmin, origin, hidden.oldest())) {
    throw snapshot_too_old("The node has restarted, or no longer keeps the rows as they were.");
  }
  const int64_t near = hidden.oldest();
  const int64_t xmax = std::min(hidden.all_from, pg::full_xid(snapshot->xmax, near));
  std::vector<int64_t> running = hidden.listed;
  for (uint32 i = 0; i < snapshot->xcnt; ++i) {
    running.push_back(pg::full_xid(snapshot->xip[i], near));
  }
  std::erase_if(running, [&](int64_t xid) { return xid >= xmax; });
  // A parallel worker copies the list into an array of this size.
  if (running.size() > static_cast<size_t>(GetMaxSnapshotXidCount())) {
    throw snapshot_too_old("More transactions ran beside it than the node has connections.");
  }

  snapshot->xip = pg::call(pg::allocate<TransactionId>, running.size());
  snapshot->xcnt = running.size();
  std::copy(running.begin(), running.end(), snapshot->xip);
  snapshot->xmax = static_cast<TransactionId>(xmax);
  snapshot->xmin = TransactionIdOlder(snapshot->xmin, static_cast<TransactionId>(near));
  // Then pg_subtrans leads from each subtransaction to its parent in the list.
  snapshot->suboverflowed |= hidden.has_subtransactions;
}

}  // namespace

Snapshot snapshot_for_view(std::string_view encoded) {
  const View view = View::decode(encoded);
  if (RecoveryInProgress()) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState, "the node is a standby")
        .with_hint("Promote it, or point the node at its primary with geoshard.update_node.");
  }
  Snapshot snapshot = pg::call(current_snapshot);
  const bool is_anything_running = snapshot->xmin != static_cast<uint32>(pg::next_full_xid());
  if (is_anything_running) {
    await_finished_transactions(view);
    snapshot = pg::call(current_snapshot);
  }

  Hidden hidden;
  pg::call(find_hidden, view, snapshot, hidden);
  if (hidden.is_incomplete || hidden.oldest() != kNever) hide(view.origin, hidden, snapshot);
  snapshot->curcid = local_command(view.command);
  return snapshot;
}

}  // namespace geoshard::node
