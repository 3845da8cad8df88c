// TRUNCATE. A trigger runs it, so that the server has dealt with privileges, locks, CASCADE and
// sequences, and the user's own triggers fire on either side of it.

#include "proxy/ddl/truncate.hpp"

#include <set>

#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/distribute/global_index.hpp"

extern "C" {
#include <commands/trigger.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

std::set<Oid> awaiting_trigger;

void truncate_table(const TableInfo& table) {
  awaiting_trigger.erase(table.shell);
  on_all_copies(table, [](const std::string& name) { return "TRUNCATE " + name; });
  const std::string id = std::to_string(table.id);
  run_sql("TRUNCATE " + qualified_name(table.directory));
  run_sql("DELETE FROM geoshard_internal.cover_growth WHERE table_id = $1::int", {id});
  run_sql("DELETE FROM geoshard_internal.size_change WHERE table_id = $1::int", {id});
  run_sql(
      "UPDATE geoshard_internal.fragment SET rows = 0, bytes = 0, load = 0, cover = $2::bytea, "
      "edited_at = now() WHERE table_id = $1::int",
      {id, to_hex(Cover().encode())});
  run_sql(
      "UPDATE geoshard_internal.distributed_table SET truncations = truncations + 1 "
      "WHERE table_id = $1::int",
      {id});
  publish_layout(table.id, table.shell);
}

}  // namespace

void run_truncate(const std::function<void()>& statement) {
  std::set<Oid> outer = awaiting_trigger;
  try {
    pg::call([&] { statement(); });
  } catch (...) {
    awaiting_trigger.swap(outer);
    throw;
  }
  awaiting_trigger.swap(outer);
}

void note_truncation(Oid relation) { awaiting_trigger.insert(relation); }

void check_not_being_truncated(Oid shell) {
  if (!awaiting_trigger.contains(shell)) return;
  throw Error(sqlstate::kObjectInUse, "cannot insert into distributed table " + table_label(shell) +
                                          " because it is being truncated")
      .with_hint("Name it first in TRUNCATE, and insert from an AFTER trigger.");
}

}  // namespace geoshard::proxy

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_follow_truncate) {
  const auto* trigger = reinterpret_cast<TriggerData*>(fcinfo->context);
  if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_BY_TRUNCATE(trigger->tg_event)) {
    throw Error(sqlstate::kInternalError, "not called as a trigger on TRUNCATE");
  }
  proxy::TableInfo table;
  if (pg::call(proxy::find_table, RelationGetRelid(trigger->tg_relation), &table)) {
    proxy::truncate_table(table);
  }
  return PointerGetDatum(nullptr);
}
