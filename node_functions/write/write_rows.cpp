#include "extension/core/write/change.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "node_functions/fragments/open_fragment.hpp"
#include "node_functions/write/fragment_writer.hpp"

extern "C" {
#include <tcop/utility.h>
}

namespace geoshard::node {
namespace {

[[noreturn]] void reject_change() {
  throw Error(sqlstate::kInvalidBinaryRepresentation, "a change to a fragment is malformed")
      .with_hint("Check that the proxy and all nodes run the same version of geoshard.");
}

void apply(FragmentWriter& writer, const Datum* values, const bool* nulls) {
  const size_t count = writer.columns().size();
  const Datum* about = values + count;
  const int64_t row_id = DatumGetInt64(about[kChangeRowId]);
  switch (static_cast<Change>(DatumGetChar(about[kChangeKind]))) {
    case Change::kInsert:
      pg::call([&] { writer.insert(row_id, DatumGetInt64(about[kChangeKey]), values, nulls); });
      return;
    case Change::kUpdate: {
      std::string_view kept;
      if (!nulls[count + kChangeKept]) kept = pg::varlena_bytes(about[kChangeKept]);
      if (kept.data() != nullptr && kept.size() != count) reject_change();
      pg::call([&] { writer.update(row_id, values, nulls, kept.data()); });
      return;
    }
    case Change::kDelete:
      pg::call([&] { writer.remove(row_id); });
      return;
  }
  reject_change();
}

int64_t write_rows(int64_t storage, std::string batch) {
  pg::call(PreventCommandIfReadOnly, "write_rows()");
  Relation fragment = open_fragment(storage);
  FragmentWriter writer = pg::call([&] { return FragmentWriter(fragment); });
  std::vector<Oid> types;
  for (const int column : writer.columns()) {
    types.push_back(TupleDescAttr(RelationGetDescr(fragment), column)->atttypid);
  }
  types.insert(types.end(), {INT8OID, INT8OID, CHAROID, BYTEAOID});

  pg::RowDecoder decoder(types);
  decoder.open(std::move(batch));
  std::vector<Datum> values(types.size());
  const auto nulls = std::make_unique<bool[]>(types.size());
  while (decoder.next(values.data(), nulls.get())) {
    pg::check_for_interrupts();
    apply(writer, values.data(), nulls.get());
  }
  const int64_t bytes = pg::call([&] { return writer.finish(); });
  pg::call(table_close, fragment, NoLock);
  return bytes;
}

}  // namespace
}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_write_rows) {
  using namespace geoshard;
  PG_RETURN_INT64(
      node::write_rows(PG_GETARG_INT64(0), std::string(pg::varlena_bytes(PG_GETARG_DATUM(1)))));
}
