#include "proxy/analyze/analyze.hpp"
#include "proxy/catalog/upkeep.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <postmaster/autovacuum.h>
}

namespace geoshard::proxy {
namespace {

constexpr std::chrono::seconds kRetryWhenBusy(30);

constexpr const char* kStaleTables = R"(
    SELECT c.oid FROM geoshard_internal.distributed_table t JOIN pg_class c ON c.oid = t.shell,
    LATERAL (SELECT sum(rows) AS rows FROM geoshard_internal.fragment_size
             WHERE table_id = t.table_id) now,
    LATERAL (SELECT jsonb_object_agg(option_name, option_value) AS options
             FROM pg_options_to_table(c.reloptions)) own
    WHERE coalesce(options ->> 'autovacuum_enabled', 'on')::boolean
      AND abs(now.rows - c.reltuples) >
          coalesce(options ->> 'autovacuum_analyze_threshold',
                   current_setting('autovacuum_analyze_threshold'))::float8 +
          coalesce(options ->> 'autovacuum_analyze_scale_factor',
                   current_setting('autovacuum_analyze_scale_factor'))::float8 * c.reltuples)";

std::optional<std::chrono::seconds> analyze_stale_tables() {
  if (!AutoVacuumingActive()) return std::nullopt;
  return maintain_idle_tables(kStaleTables, kRetryWhenBusy,
                              [](const TableInfo& table) { analyze_table(table, NIL, false); });
}

}  // namespace

void install_auto_analyze() SERVER_STYLE { register_maintenance(analyze_stale_tables); }

}  // namespace geoshard::proxy
