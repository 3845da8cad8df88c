// TRUNCATE. A trigger runs it, so that the server has dealt with privileges, locks, CASCADE and
// sequences, and the user's own triggers fire on either side of it.

#include "proxy/catalog/sql.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/distribute/global_index.hpp"

extern "C" {
#include <commands/trigger.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

void truncate_table(const TableInfo& table) {
  on_all_copies(table, [](const std::string& name) { return "TRUNCATE " + name; });
  const std::string id = std::to_string(table.id);
  run_sql("TRUNCATE " + qualified_name(table.directory));
  run_sql("DELETE FROM geoshard_internal.cover_growth WHERE table_id = $1::int", {id});
  run_sql("DELETE FROM geoshard_internal.size_change WHERE table_id = $1::int", {id});
  run_sql(
      "UPDATE geoshard_internal.fragment SET rows = 0, bytes = 0, load = 0, cover = $2::bytea "
      "WHERE table_id = $1::int",
      {id, to_hex(Cover().encode())});
  publish_layout(table.id, table.shell);
}

}  // namespace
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
