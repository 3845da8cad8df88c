#include "proxy/transaction/identity.hpp"

#include <algorithm>

#include "extension/pg/full_xid.hpp"
#include "extension/pg/shared_memory.hpp"

extern "C" {
#include <access/xact.h>
#include <access/xlog.h>
#include <common/hashfn.h>
#include <storage/procarray.h>
}

namespace geoshard::proxy {
namespace {

struct Incarnation {
  Incarnation() {
    if (!pg_strong_random(&number, sizeof(number))) elog(FATAL, "could not draw a random number");
  }
  uint32_t number = 0;
};

}  // namespace

void install_identity() SERVER_STYLE {
  pg::SharedMemory<Incarnation>::request("geoshard incarnation");
}

Origin this_origin() {
  // Short enough for a global id to fit an application_name.
  constexpr int kSpareBits = 12;
  return static_cast<Origin>(hash_bytes_uint32_extended(MyDatabaseId, GetSystemIdentifier()) >>
                             kSpareBits);
}

uint32_t this_incarnation() { return pg::SharedMemory<Incarnation>::get()->number; }

GlobalId current_global_id(NodeId node) {
  return {this_origin(), this_incarnation(), pg::full_xid(pg::call(GetTopFullTransactionId)), node};
}

View view_of(Snapshot snapshot) {
  const int64_t near = pg::next_full_xid();
  View view{.origin = this_origin(),
            .command = snapshot->curcid,
            .xmax = pg::full_xid(snapshot->xmax, near)};
  // A standby cannot tell transactions from subtransactions, and lists both as the latter.
  const TransactionId* running = snapshot->takenDuringRecovery ? snapshot->subxip : snapshot->xip;
  const size_t count = snapshot->takenDuringRecovery ? snapshot->subxcnt : snapshot->xcnt;
  for (size_t i = 0; i < count; ++i) view.running.push_back(pg::full_xid(running[i], near));
  std::sort(view.running.begin(), view.running.end());
  return view;
}

View latest_view() {
  static SnapshotData latest{.snapshot_type = SNAPSHOT_MVCC};
  return view_of(pg::call(GetSnapshotData, &latest));
}

}  // namespace geoshard::proxy
