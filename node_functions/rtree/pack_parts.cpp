// Packing this node's fragments, to be stored or for one query.

#include <algorithm>
#include <ctime>

#include "extension/core/index/copies.hpp"
#include "extension/core/rtree/part_builder.hpp"
#include "extension/core/sphere/bounds.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/result_row.hpp"
#include "node_functions/fragments/open_fragment.hpp"
#include "node_functions/rtree/page_table.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/tableam.h>
#include <funcapi.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

/// Of a value that lies outside its row, only the header is read. Its size tells its vertices well
/// enough for costing.
void add_shape(rtree::PartBuilder& builder, Datum value, int64_t row_id) {
  const StoredGeometry shape = pg::stored_geometry_header(value);
  const bool is_whole =
      shape.bytes().size() != StoredGeometry::kHeaderSize ||
      pg::call(toast_raw_datum_size, value) == VARHDRSZ + StoredGeometry::kHeaderSize;
  const size_t vertices = is_whole ? shape.vertex_count()
                                   : pg::call(toast_raw_datum_size, value) / (2 * sizeof(double));
  builder.add(coordinate_box(shape), vertices, row_id);
}

void add_shapes(rtree::PartBuilder& builder, Relation fragment, AttrNumber geometry,
                AttrNumber identity, Snapshot snapshot) {
  pg::call([&] {
    MemoryContext scratch =
        AllocSetContextCreate(CurrentMemoryContext, "geoshard R-tree row", ALLOCSET_DEFAULT_SIZES);
    // From the first block, whatever other scans do: the rows lie in spatial order.
    TableScanDesc scan = table_beginscan_strat(fragment, snapshot, 0, nullptr, true, false);
    TupleTableSlot* row = table_slot_create(fragment, nullptr);
    while (table_scan_getnextslot(scan, ForwardScanDirection, row)) {
      CHECK_FOR_INTERRUPTS();
      slot_getsomeattrs(row, std::max(geometry, identity));
      const int64_t row_id = DatumGetInt64(row->tts_values[identity - 1]);
      if (row->tts_isnull[geometry - 1] || is_copy(row_id)) continue;
      MemoryContext outer = MemoryContextSwitchTo(scratch);
      add_shape(builder, row->tts_values[geometry - 1], row_id);
      MemoryContextSwitchTo(outer);
      MemoryContextReset(scratch);
    }
    ExecDropSingleTupleTableSlot(row);
    table_endscan(scan);
    MemoryContextDelete(scratch);
  });
}

/// The arguments that both functions begin with.
class FragmentPacker {
 public:
  explicit FragmentPacker(FunctionCallInfo fcinfo)
      : storages_(read_storages(PG_GETARG_DATUM(0))),
        column_(NameStr(*PG_GETARG_NAME(1))),
        snapshot_(
            pg::call(RegisterSnapshot, snapshot_for_view(pg::varlena_bytes(PG_GETARG_DATUM(2))))),
        method_(rtree::method_named(pg::varlena_bytes(PG_GETARG_DATUM(3)))),
        memory_bytes_(size_t{PG_GETARG_UINT32(4)} * 1024) {}

  [[nodiscard]] std::span<const int64_t> storages() const { return storages_; }

  [[nodiscard]] rtree::Part pack(int64_t storage, int64_t id,
                                 rtree::PartBuilder::PageSink sink) const {
    Relation fragment = open_fragment(storage, AccessShareLock);
    const Oid oid = RelationGetRelid(fragment);
    const AttrNumber geometry = pg::call(get_attnum, oid, column_);
    const AttrNumber identity = pg::call(get_attnum, oid, kRowIdColumn);
    if (fragment->rd_rel->relkind != RELKIND_RELATION || identity <= 0 ||
        !pg::call(pg::find_postgis)->is_spatial(pg::call(get_atttype, oid, geometry))) {
      throw Error(sqlstate::kDatatypeMismatch,
                  storage_name(storage) + " lacks the columns that an R-tree needs");
    }
    rtree::PartBuilder builder(id, method_, memory_bytes_, std::move(sink));
    add_shapes(builder, fragment, geometry, identity, snapshot_);
    pg::call(table_close, fragment, NoLock);
    return std::move(builder).finish();
  }

  void finish() const { pg::call(UnregisterSnapshot, snapshot_); }

 private:
  std::vector<int64_t> storages_;
  const char* column_;
  Snapshot snapshot_;
  rtree::Method method_;
  size_t memory_bytes_;
};

}  // namespace
}  // namespace geoshard::node

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_store_rtree_parts) {
  const std::clock_t start = std::clock();
  const node::FragmentPacker packer(fcinfo);
  node::PageWriter writer;
  std::vector<rtree::Part> parts;
  for (const int64_t storage : packer.storages()) {
    parts.push_back(packer.pack(storage, PG_GETARG_INT64(5) + std::ssize(parts),
                                [&](std::string_view page) { writer.add(page); }));
  }
  writer.finish();
  packer.finish();
  const double cpu_ms = static_cast<double>(std::clock() - start) * 1e3 / CLOCKS_PER_SEC;
  return pg::result_row(fcinfo,
                        {pg::bytea_datum(rtree::encode_parts(parts)), Float8GetDatum(cpu_ms)});
}

GEOSHARD_FUNCTION(geoshard_pack_rtree_parts) {
  pg::call(InitMaterializedSRF, fcinfo, MAT_SRF_USE_EXPECTED_DESC);
  uint32_t returned = 0;
  const auto give = [&](std::string_view bytes) {
    const Datum value = pg::bytea_datum(bytes);
    pg::add_result_row(fcinfo, {value});
    pg::call(pfree, DatumGetPointer(value));
    ++returned;
  };

  const node::FragmentPacker packer(fcinfo);
  std::vector<rtree::Part> parts;
  for (const int64_t storage : packer.storages()) {
    const uint32_t first_bundle = returned;
    std::string bundle;
    uint32_t pages = 0;
    parts.push_back(packer.pack(storage, rtree::Part::kUnstored, [&](std::string_view page) {
      append_string(bundle, page);
      if (++pages % rtree::kPagesPerBundle == 0) give(std::exchange(bundle, {}));
    }));
    if (!bundle.empty()) give(bundle);
    parts.back().first_bundle = first_bundle;
  }
  packer.finish();
  give(rtree::encode_parts(parts));
  return Datum{0};
}
