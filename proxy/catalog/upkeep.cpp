#include "proxy/catalog/upkeep.hpp"

#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/transaction/maintenance.hpp"

extern "C" {
#include <storage/lmgr.h>
}

namespace geoshard::proxy {

std::optional<std::chrono::seconds> maintain_idle_tables(
    const char* query, std::chrono::seconds retry,
    const std::function<void(const TableInfo&)>& work) {
  std::vector<pg::TextRow> shells;
  in_transaction([&] { shells = run_sql(query); });
  bool any_busy = false;
  for (const pg::TextRow& row : shells) {
    in_transaction([&] {
      const Oid shell = to_oid(*row[0]);
      hold_membership();
      if (!pg::call(ConditionalLockRelationOid, shell, ShareUpdateExclusiveLock)) {
        any_busy = true;
      } else if (TableInfo table{}; pg::call(find_table, shell, &table)) {
        work(table);
      }
    });
  }
  return any_busy ? std::optional(retry) : std::nullopt;
}

}  // namespace geoshard::proxy
