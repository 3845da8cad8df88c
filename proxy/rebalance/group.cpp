#include "proxy/rebalance/group.hpp"

#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <storage/lmgr.h>
}

namespace geoshard::proxy {
namespace {

void lock_for_session(Oid relation, LOCKMODE mode) SERVER_STYLE {
  LockRelId id{relation, MyDatabaseId};
  LockRelationIdForSession(&id, mode);
}

void unlock_for_session(Oid relation, LOCKMODE mode) SERVER_STYLE {
  LockRelId id{relation, MyDatabaseId};
  UnlockRelationIdForSession(&id, mode);
}

}  // namespace

std::vector<Oid> group_of(Oid shell) {
  std::vector<Oid> shells;
  for (const pg::TextRow& row : run_sql(R"(
      SELECT other.shell::oid FROM geoshard_internal.distributed_table own
      JOIN geoshard_internal.distributed_table other USING (colocation)
      WHERE own.shell = $1::oid ORDER BY other.table_id)",
                                        {std::to_string(shell)})) {
    shells.push_back(to_oid(*row[0]));
  }
  return shells;
}

Inventory take_inventory(const Scale& scale) {
  Inventory inventory;
  const std::string volume = scale.measure == Measure::kLoad   ? "f.load"
                             : scale.measure == Measure::kRows ? "s.rows"
                                                               : "s.bytes";
  for (const pg::TextRow& row : run_sql(
           "SELECT f.fragment, coalesce(f.node_id, 0), sum(" + volume + R"() FILTER (WHERE counts),
                   sum(s.rows) FILTER (WHERE counts), min(f.storage) FILTER (WHERE is_own),
                   sum(s.bytes) FILTER (WHERE is_own), sum(s.bytes),
                   string_agg(f.cover, '') FILTER (WHERE is_own)
            FROM geoshard_internal.distributed_table own
            JOIN geoshard_internal.distributed_table t USING (colocation)
            JOIN geoshard_internal.fragment f ON f.table_id = t.table_id
            JOIN geoshard_internal.fragment_size s
              ON (s.table_id, s.fragment) = (f.table_id, f.fragment),
            LATERAL (SELECT t.shell = own.shell, t.shell = own.shell OR $2::boolean) _(is_own, counts)
            WHERE own.shell = $1::oid GROUP BY 1, 2 ORDER BY 1)",
           {std::to_string(scale.shell), scale.is_whole_group ? "t" : "f"})) {
    const FragmentId id = std::stoi(*row[0]);
    inventory.parcels.push_back({id, std::stoi(*row[1]), std::max(0.0, std::stod(*row[2])),
                                 std::stoll(*row[3]), Cover::decode(from_hex(*row[7])).extent()});
    inventory.entries[id] = {std::stoll(*row[4]), std::stod(*row[5]), std::stod(*row[6])};
  }
  return inventory;
}

bool GroupLock::try_lock(Oid shell) {
  hold_membership();
  shells_ = group_of(shell);
  for (const Oid each : shells_) {
    if (!pg::call(ConditionalLockRelationOid, each, ShareUpdateExclusiveLock)) return false;
  }
  // To join or leave a group takes that lock on one of its tables.
  if (group_of(shell) != shells_) return false;
  pg::call([&] {
    node_table_ = get_relname_relid("node", get_namespace_oid("geoshard_internal", false));
    lock_for_session(node_table_, RowExclusiveLock);
  });
  for (const Oid each : shells_) pg::call(lock_for_session, each, ShareUpdateExclusiveLock);
  return true;
}

void GroupLock::unlock() {
  for (const Oid each : shells_) pg::call(unlock_for_session, each, ShareUpdateExclusiveLock);
  pg::call(unlock_for_session, node_table_, RowExclusiveLock);
}

}  // namespace geoshard::proxy
