#include "proxy/rebalance/spare_storage.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/transaction/launcher.hpp"
#include "proxy/transaction/node_sessions.hpp"
#include "proxy/transaction/resolver.hpp"

extern "C" {
#include <access/xact.h>
#include <storage/lmgr.h>
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;
using std::to_string;

pg::ReplyPtr send_drop(NodeId node, int64_t storage) {
  return connection_for_write(node)->send({"DROP TABLE IF EXISTS " + storage_name(storage)});
}

void drop_where(const std::string& condition, const pg::TextRow& parameters) {
  std::vector<pg::ReplyPtr> replies;
  for (const pg::TextRow& row : run_sql("DELETE FROM geoshard_internal.spare_storage WHERE " +
                                            condition + " RETURNING node_id, storage",
                                        parameters)) {
    replies.push_back(send_drop(std::stoi(*row[0]), std::stoll(*row[1])));
  }
  pg::await(replies);
}

constexpr const char* kUnneeded =
    "table_id = $1::int AND node_id = $2::int AND "
    "(retired_by < $3::xid8 OR retired_by IS NULL AND $4::boolean)";

void drop_unneeded(const std::string& table, NodeId node, Oid shell, bool has_reservations) {
  hold_membership();
  // DDL changes the replaced tables too.
  if (!pg::call(ConditionalLockRelationOid, shell, AccessShareLock)) return;
  // Every mover holds this from before it reserves until it has claimed.
  const bool is_at_rest =
      has_reservations && pg::call(ConditionalLockRelationOid, shell, ShareUpdateExclusiveLock);
  const pg::TextRow parameters{table, to_string(node), to_string(snapshot_horizon()),
                               is_at_rest ? "t" : "f"};
  if (!sql_value(std::string("SELECT 1 FROM geoshard_internal.spare_storage WHERE ") + kUnneeded,
                 parameters)) {
    return;
  }
  // A function that runs on the node, outside our snapshots, may still be reading it.
  connection_for_write(node)->send({"SET LOCAL lock_timeout = '1s'"});
  drop_where(kUnneeded, parameters);
}

}  // namespace

int64_t reserve_storage(TableId table, NodeId node) {
  const int64_t storage = new_storage();
  run_sql("INSERT INTO geoshard_internal.spare_storage VALUES ($1::bigint, $2::int, $3::int)",
          {to_string(storage), to_string(table), to_string(node)});
  pg::await(connection_for_write(node)->send({"CREATE TABLE " + storage_name(storage) + " ()"}));
  return storage;
}

void claim_storage(NodeId node, int64_t storage) {
  run_sql("DELETE FROM geoshard_internal.spare_storage WHERE storage = $1::bigint",
          {to_string(storage)});
  send_drop(node, storage);
}

void retire_storage(TableId table, const Fragment& fragment) {
  run_sql(
      "INSERT INTO geoshard_internal.spare_storage "
      "VALUES ($1::bigint, $2::int, $3::int, pg_current_xact_id())",
      {to_string(fragment.storage), to_string(table), to_string(fragment.node)});
}

void drop_spare_storage_of(TableId table) { drop_where("table_id = $1::int", {to_string(table)}); }

void drop_spare_storage_on(NodeId node) { drop_where("node_id = $1::int", {to_string(node)}); }

std::optional<std::chrono::seconds> drop_unneeded_storage() {
  const auto places = [] {
    std::vector<pg::TextRow> rows;
    in_transaction([&] {
      rows = run_sql(R"(
          SELECT table_id, node_id, shell::oid, bool_or(retired_by IS NULL)
          FROM geoshard_internal.spare_storage
          JOIN geoshard_internal.distributed_table USING (table_id) GROUP BY 1, 2, 3)");
    });
    return rows;
  };
  bool has_failed = false;
  for (const pg::TextRow& row : places()) {
    try {
      in_transaction(
          [&] { drop_unneeded(*row[0], std::stoi(*row[1]), to_oid(*row[2]), row[3] == "t"); });
    } catch (...) {
      // A node that is down must not keep the others from being cleaned.
      pg::call(AbortOutOfAnyTransaction);
      pg::warn_of_current_exception();
      has_failed = true;
    }
  }
  if (places().empty()) return std::nullopt;
  return has_failed ? 10s : 2s;
}

}  // namespace geoshard::proxy
