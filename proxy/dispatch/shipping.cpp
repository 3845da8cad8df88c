#include "proxy/dispatch/shipping.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_codec.hpp"

extern "C" {
#include <executor/executor.h>
}

namespace geoshard::proxy {
namespace {

/// Scattered rows need more boxes than a fragment's, to keep from covering the space between them.
constexpr size_t kCoverBoxes = 512;

}  // namespace

void collect_shipment(PlanState* child, int geometry_column, Shipment& shipment) {
  std::vector<Oid> types = pg::column_types(ExecGetResultType(child));
  const size_t count = types.size();
  types.push_back(INT8OID);
  pg::RowEncoder encoder(types);
  CoverBuilder cover;
  std::vector<Datum> values(count + 1);
  const auto nulls = std::make_unique<bool[]>(count + 1);
  MemoryContext row_memory = pg::call([] {
    return AllocSetContextCreate(CurrentMemoryContext, "geoshard shipment", ALLOCSET_DEFAULT_SIZES);
  });

  for (;;) {
    const TupleTableSlot* row = pg::call([&] {
      MemoryContextReset(row_memory);
      MemoryContext previous = MemoryContextSwitchTo(child->state->es_query_cxt);
      TupleTableSlot* slot = ExecProcNode(child);
      if (!TupIsNull(slot)) slot_getallattrs(slot);
      MemoryContextSwitchTo(previous);
      return slot;
    });
    if (TupIsNull(row)) break;
    std::copy_n(row->tts_values, count, values.begin());
    std::copy_n(row->tts_isnull, count, nulls.get());
    values[count] = Int64GetDatum(++shipment.rows);

    const pg::ContextScope scope(row_memory);
    if (geometry_column != kNone && !nulls[geometry_column]) {
      cover.add(pg::stored_geometry_header(values[geometry_column]));
    }
    encoder.add(values.data(), nulls.get());
    if (encoder.size() >= pg::kBatchSize) shipment.batches.push(std::string(encoder.finish()));
  }
  if (encoder.rows() > 0) shipment.batches.push(std::string(encoder.finish()));
  shipment.cover = std::move(cover).finish(kCoverBoxes);
}

}  // namespace geoshard::proxy
