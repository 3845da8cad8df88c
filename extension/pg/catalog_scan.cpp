#include "extension/pg/catalog_scan.hpp"

#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/index.h>
#include <catalog/namespace.h>
#include <executor/spi.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::pg {

std::optional<Datum> CatalogRow::find(const char* column) const {
  return call([&]() -> std::optional<Datum> {
    const int number = SPI_fnumber(columns_, column);
    if (number <= 0) elog(ERROR, "the geoshard catalog has no column \"%s\"", column);
    bool is_null = false;
    const Datum value = heap_getattr(tuple_, number, columns_, &is_null);
    return is_null ? std::nullopt : std::optional(value);
  });
}

std::string_view CatalogRow::bytes(const char* column) const {
  const auto value = find(column);
  return value ? varlena_bytes(*value) : std::string_view();
}

void scan_catalog(const CatalogIndex& index, std::optional<Datum> key, Snapshot snapshot,
                  const std::function<void(const CatalogRow&)>& visit) {
  // After an error, the resource owner releases all of these.
  call([&] {
    const Oid index_id = get_relname_relid(index.name, get_namespace_oid(index.schema, false));
    Relation table = table_open(IndexGetRelation(index_id, false), AccessShareLock);
    Relation ordering = index_open(index_id, AccessShareLock);
    ScanKeyData equality;
    ScanKeyInit(&equality, ordering->rd_index->indkey.values[0], BTEqualStrategyNumber,
                ordering->rd_opcintype[0] == OIDOID ? F_OIDEQ : F_INT4EQ, key.value_or(0));
    SysScanDesc scan =
        systable_beginscan_ordered(table, ordering, snapshot, key ? 1 : 0, &equality);
    while (HeapTuple tuple = systable_getnext_ordered(scan, ForwardScanDirection)) {
      visit(CatalogRow(tuple, RelationGetDescr(table)));
    }
    systable_endscan_ordered(scan);
    index_close(ordering, AccessShareLock);
    table_close(table, AccessShareLock);
  });
}

Fragment read_fragment(const CatalogRow& row) {
  return {.id = DatumGetInt32(row.datum("fragment")),
          .node = DatumGetInt32(row.datum("node_id")),
          .storage = DatumGetInt64(row.datum("storage")),
          .rows = DatumGetInt64(row.datum("rows")),
          .bytes = DatumGetInt64(row.datum("bytes")),
          .load = DatumGetFloat8(row.datum("load")),
          .cover = Cover::decode(row.bytes("cover"))};
}

}  // namespace geoshard::pg
