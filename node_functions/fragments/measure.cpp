#include "extension/core/index/copies.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_bytes.hpp"
#include "node_functions/fragments/open_fragment.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <access/table.h>
#include <access/tableam.h>
#include <funcapi.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

void measure(FunctionCallInfo fcinfo, Relation table, Snapshot view) SERVER_STYLE {
  Snapshot snapshot = RegisterSnapshot(view);
  const AttrNumber identity = get_attnum(RelationGetRelid(table), kRowIdColumn);
  int64_t rows = 0;
  size_t bytes = 0;
  TableScanDesc scan = table_beginscan(table, snapshot, 0, nullptr);
  TupleTableSlot* row = table_slot_create(table, nullptr);
  while (table_scan_getnextslot(scan, ForwardScanDirection, row)) {
    CHECK_FOR_INTERRUPTS();
    slot_getallattrs(row);
    if (identity > 0 && is_copy(DatumGetInt64(row->tts_values[identity - 1]))) continue;
    ++rows;
    bytes += pg::row_bytes(row->tts_tupleDescriptor, row->tts_nvalid, row->tts_values,
                           row->tts_isnull) -
             sizeof(int64_t);  // the row identity is not the user's
  }
  ExecDropSingleTupleTableSlot(row);
  table_endscan(scan);
  UnregisterSnapshot(snapshot);
  table_close(table, NoLock);

  InitMaterializedSRF(fcinfo, 0);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  Datum values[] = {Int64GetDatum(rows), UInt64GetDatum(bytes)};
  bool nulls[] = {false, false};
  tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

}  // namespace
}  // namespace geoshard::node

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_measure) {
  Relation table = node::open_fragment(PG_GETARG_INT64(0));
  Snapshot view = node::snapshot_for_view(pg::varlena_bytes(PG_GETARG_DATUM(1)));
  pg::call(node::measure, fcinfo, table, view);
  return Datum{0};
}
