#include "proxy/monitor/progress_slot.hpp"

#include <algorithm>
#include <numeric>

extern "C" {
#include <funcapi.h>
#include <pgstat.h>
#include <utils/array.h>
}

namespace geoshard::proxy {
namespace {

/// None of the server's views shows this command. Another extension might choose it too.
constexpr auto kProgressCommand = static_cast<ProgressCommandType>(PROGRESS_COMMAND_COPY + 1);
constexpr int64 kProgressSignature = 0x67656f7368617264;
constexpr int kProgressFields = 8;

}  // namespace

ProgressSlot::~ProgressSlot() { pgstat_progress_end_command(); }

void ProgressSlot::show(Work work, Oid table, std::initializer_list<int64_t> fields) const {
  int64 values[kProgressFields + 1] = {};
  std::copy_n(fields.begin(), std::min<size_t>(fields.size(), kProgressFields), values);
  values[kProgressFields] = kProgressSignature + static_cast<int64>(work);
  int slots[std::size(values)];
  std::iota(std::begin(slots), std::end(slots), 0);
  pgstat_progress_start_command(kProgressCommand, table);
  pgstat_progress_update_multi_param(std::size(values), slots, values);
}

GEOSHARD_FUNCTION(geoshard_progress) {
  pg::call([&] {
    InitMaterializedSRF(fcinfo, 0);
    const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
    for (int i = 1; i <= pgstat_fetch_stat_numbackends(); ++i) {
      const PgBackendStatus& backend = pgstat_fetch_stat_local_beentry(i)->backendStatus;
      if (backend.st_progress_command != kProgressCommand ||
          backend.st_databaseid != MyDatabaseId ||
          backend.st_progress_param[kProgressFields] != kProgressSignature + PG_GETARG_INT32(0)) {
        continue;
      }
      Datum fields[kProgressFields];
      std::copy_n(backend.st_progress_param, kProgressFields, fields);
      Datum values[] = {Int32GetDatum(backend.st_procpid),
                        ObjectIdGetDatum(backend.st_progress_command_target),
                        PointerGetDatum(construct_array(fields, kProgressFields, INT8OID,
                                                        sizeof(int64), true, TYPALIGN_DOUBLE))};
      bool nulls[std::size(values)] = {};
      tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
    }
  });
  return Datum{0};
}

}  // namespace geoshard::proxy
