#include "proxy/distribute/dump_guard.hpp"

#include "proxy/catalog/sql.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <catalog/pg_extension.h>
#include <commands/extension.h>
#include <storage/lock.h>
}

namespace geoshard::proxy {
namespace {

constexpr std::chrono::seconds kRetryWhenBusy(5);

/// pg_dump's query lacks ONLY, which matters if a table that was a shell a moment ago gets a child.
constexpr const char* kWanted = R"(
    WITH wanted AS (
      SELECT array_agg(shell::oid ORDER BY table_id) AS shells,
             array_agg('WHERE tableoid = ' || shell::oid ORDER BY table_id) AS conditions
      FROM geoshard_internal.distributed_table
    ) )";
constexpr const char* kIsStale = " WHERE extname = $1 AND extconfig IS DISTINCT FROM shells";

/// To wait would make tables be distributed one at a time.
bool try_lock_extension() SERVER_STYLE {
  LOCKTAG tag;
  SET_LOCKTAG_OBJECT(tag, MyDatabaseId, ExtensionRelationId, get_extension_oid(kExtension, false),
                     0);
  return LockAcquire(&tag, ShareUpdateExclusiveLock, false, true) != LOCKACQUIRE_NOT_AVAIL;
}

std::optional<std::chrono::seconds> catch_up() {
  bool is_listed = false;
  in_transaction([&] { is_listed = try_list_shells_for_dump(); });
  return is_listed ? std::nullopt : std::optional(kRetryWhenBusy);
}

}  // namespace

bool try_list_shells_for_dump() {
  const std::string with = kWanted;
  if (!sql_value(with + "SELECT 1 FROM pg_extension, wanted" + kIsStale, {kExtension})) return true;
  if (!pg::call(try_lock_extension)) return false;
  run_sql(with + "UPDATE pg_extension SET extconfig = shells, extcondition = conditions" +
              " FROM wanted" + kIsStale,
          {kExtension});
  return true;
}

void install_dump_guard() SERVER_STYLE { register_maintenance(catch_up); }

}  // namespace geoshard::proxy
