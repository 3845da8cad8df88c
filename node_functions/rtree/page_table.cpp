#include "node_functions/rtree/page_table.hpp"

#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/genam.h>
#include <access/xact.h>
#include <catalog/namespace.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
}

namespace geoshard::node {
namespace {

enum PageColumn : AttrNumber { kPagePart = 1, kPageNumber, kPageBytes };

void open_page_table(LOCKMODE mode, Relation* table, Relation* index) SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_node", false);
  *table = table_open(get_relname_relid("rtree_page", schema), mode);
  *index = index_open(get_relname_relid("rtree_page_pkey", schema), mode);
}

}  // namespace

PageWriter::PageWriter() {
  pg::call([&] {
    open_page_table(RowExclusiveLock, &table_, &index_);
    bulk_ = GetBulkInsertState();
  });
}

void PageWriter::add(std::string_view page) {
  const rtree::PageId id = rtree::identify_page(page);
  pg::call([&] {
    text* bytes = cstring_to_text_with_len(page.data(), static_cast<int>(page.size()));
    Datum values[] = {Int64GetDatum(id.part), UInt32GetDatum(id.number), PointerGetDatum(bytes)};
    bool nulls[std::size(values)] = {};
    HeapTuple row = heap_form_tuple(RelationGetDescr(table_), values, nulls);
    heap_insert(table_, row, GetCurrentCommandId(true), 0, bulk_);
    index_insert(index_, values, nulls, &row->t_self, table_, UNIQUE_CHECK_YES, false, nullptr);
    heap_freetuple(row);
    pfree(bytes);
  });
}

void PageWriter::finish() {
  pg::call([&] {
    FreeBulkInsertState(bulk_);
    index_close(index_, NoLock);
    table_close(table_, NoLock);
  });
}

void read_pages(rtree::PageId first, uint32_t count, Snapshot snapshot,
                const std::function<void(std::string_view)>& visit) {
  pg::call([&] {
    Relation table = nullptr;
    Relation index = nullptr;
    open_page_table(AccessShareLock, &table, &index);
    ScanKeyData keys[3];
    ScanKeyInit(&keys[0], kPagePart, BTEqualStrategyNumber, F_INT8EQ, Int64GetDatum(first.part));
    ScanKeyInit(&keys[1], kPageNumber, BTGreaterEqualStrategyNumber, F_INT4GE,
                UInt32GetDatum(first.number));
    ScanKeyInit(&keys[2], kPageNumber, BTLessStrategyNumber, F_INT4LT,
                UInt32GetDatum(first.number + count));
    SysScanDesc scan = systable_beginscan_ordered(table, index, snapshot, std::size(keys), keys);
    while (HeapTuple row = systable_getnext_ordered(scan, ForwardScanDirection)) {
      bool is_null = false;
      visit(pg::varlena_bytes(heap_getattr(row, kPageBytes, RelationGetDescr(table), &is_null)));
    }
    systable_endscan_ordered(scan);
    index_close(index, NoLock);
    table_close(table, NoLock);
  });
}

}  // namespace geoshard::node
