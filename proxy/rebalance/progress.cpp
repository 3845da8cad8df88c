// This uses the server's own slots for the progress of commands, which it clears at any abort.

#include "proxy/rebalance/progress.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

extern "C" {
#include <funcapi.h>
#include <pgstat.h>
}

namespace geoshard::proxy {
namespace {

/// None of the server's views shows this command. Another extension might choose it too.
constexpr auto kCommand = static_cast<ProgressCommandType>(PROGRESS_COMMAND_COPY + 1);
constexpr int64 kSignature = 0x67656f7368617264;
constexpr int kFields = 8;

}  // namespace

Progress::~Progress() { pgstat_progress_end_command(); }

void Progress::report(Phase phase) const {
  const int64 values[] = {static_cast<int64>(phase),
                          fragment,
                          source,
                          target,
                          fragments_done,
                          fragments_total,
                          std::llround(bytes_done),
                          std::llround(bytes_total),
                          kSignature};
  int slots[kFields + 1];
  std::iota(std::begin(slots), std::end(slots), 0);
  pgstat_progress_start_command(kCommand, shell);
  pgstat_progress_update_multi_param(kFields + 1, slots, values);
}

GEOSHARD_FUNCTION(geoshard_rebalance_progress) {
  pg::call([&] {
    InitMaterializedSRF(fcinfo, 0);
    const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
    for (int i = 1; i <= pgstat_fetch_stat_numbackends(); ++i) {
      const PgBackendStatus& backend = pgstat_fetch_stat_local_beentry(i)->backendStatus;
      if (backend.st_progress_command != kCommand || backend.st_databaseid != MyDatabaseId ||
          backend.st_progress_param[kFields] != kSignature) {
        continue;
      }
      Datum values[2 + kFields] = {Int32GetDatum(backend.st_procpid),
                                   ObjectIdGetDatum(backend.st_progress_command_target)};
      std::copy_n(backend.st_progress_param, kFields, values + 2);
      bool nulls[2 + kFields] = {};
      tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
    }
  });
  return Datum{0};
}

}  // namespace geoshard::proxy
