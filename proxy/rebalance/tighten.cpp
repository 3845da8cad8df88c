#include "proxy/rebalance/tighten.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/dispatch/route.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/writer_pause.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <storage/lmgr.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;

/// Of the rows that `shown` shows and `hidden`, if there is one, does not.
Cover cover_of(const TableInfo& table, const Fragment& fragment, Snapshot shown, Snapshot hidden) {
  const NodeId node = fragment.node != kEveryNode ? fragment.node : any_live_node(shown);
  const pg::ReplyPtr reply = connection_for_read(node)->send(
      {"SELECT geoshard_node.cover_of(NULL::" + storage_name(fragment.storage) + ", $1, $2, $3)",
       {Parameter::bytes(encode_view(shown)),
        hidden != nullptr ? Parameter::bytes(encode_view(hidden)) : Parameter::null(),
        Parameter::text(pg::call(get_attname, table.shell, table.geom_attnum, false))}});
  return Cover::decode(from_hex(pg::await(reply).rows.at(0).at(0).value()));
}

double area_of(const Cover& cover) {
  double area = 0;
  for (const Box& box : cover.boxes) area += box.area();
  return area;
}

/// Whether it is worth a pause of the writers, and a new layout for every backend.
bool is_tighter(const Cover& cover, const Cover& old) {
  return cover.extent() != old.extent() || cover.srid != old.srid ||
         cover.has_empty != old.has_empty || area_of(cover) < 0.9 * area_of(old);
}

bool try_to_tighten(Oid shell, FragmentId id, pg::Clock::time_point deadline) {
  hold_membership();
  if (!pg::call(ConditionalLockRelationOid, shell, ShareUpdateExclusiveLock)) return false;
  TableInfo table{};
  if (!pg::call(find_table, shell, &table)) return true;
  const std::string entry = " WHERE table_id = $1::int AND fragment = $2::int";
  const pg::TextRow key{std::to_string(table.id), std::to_string(id)};
  run_sql("UPDATE geoshard_internal.fragment SET loose_since = NULL" + entry, key);
  if (table.geom_attnum == 0) return true;

  Snapshot scanned = take_snapshot();
  const std::shared_ptr<const Layout> layout = read_layout(table, scanned);
  const Fragment* fragment = find_fragment(layout->fragments, id);
  Cover cover = fragment != nullptr ? cover_of(table, *fragment, scanned, nullptr) : Cover{};
  if (fragment != nullptr && is_tighter(cover, fragment->cover)) {
    // A writer adds nothing for a row that the old cover holds, so we must see all that they wrote.
    if (!pause_writers(table, id, deadline, [] {})) return false;
    Snapshot latest = take_snapshot();
    cover.add(cover_of(table, *fragment, latest, scanned));
    release_snapshot(latest);
    run_sql("DELETE FROM geoshard_internal.cover_growth" + entry, key);
    run_sql("UPDATE geoshard_internal.fragment SET cover = $3::bytea" + entry,
            {key[0], key[1], to_hex(cover.encode())});
    publish_layout(table.id, shell);
  }
  release_snapshot(scanned);
  return true;
}

}  // namespace

bool tighten(Stages& stages, Oid shell, FragmentId fragment) {
  const auto deadline = stages.deadline();
  while (!stages.attempt([&] { return try_to_tighten(shell, fragment, deadline); })) {
    if (stages.is_background() || pg::Clock::now() >= deadline) return false;
    sleep_for(std::chrono::milliseconds(50));
  }
  return true;
}

}  // namespace geoshard::proxy
