#include "node_functions/rtree/page_table.hpp"

#include "extension/core/bytes.hpp"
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

enum PageColumn : AttrNumber { kPagePart = 1, kLastPage, kPageBytes };

/// Less the tuple's header and its other columns.
constexpr size_t kLargestRow = MaxHeapTupleSize - 48;

void open_page_table(LOCKMODE mode, Relation* table, Relation* index) SERVER_STYLE {
  const Oid schema = get_namespace_oid("geoshard_node", false);
  *table = table_open(get_relname_relid("rtree_page", schema), mode);
  *index = index_open(get_relname_relid("rtree_page_pkey", schema), mode);
}

/// Returns whether the row ends before `end`.
bool visit_row(std::string_view bundle, int64_t last_page, int64_t first, int64_t end,
               const std::function<void(std::string_view)>& visit) {
  const std::vector<std::string_view> pages = rtree::pages_of_bundle(bundle);
  int64_t number = last_page - std::ssize(pages);
  for (const std::string_view page : pages) {
    if (++number >= first && number < end) visit(page);
  }
  return last_page + 1 < end;
}

}  // namespace

PageWriter::PageWriter() : row_(VARHDRSZ, '\0') {
  pg::call([&] {
    open_page_table(RowExclusiveLock, &table_, &index_);
    bulk_ = GetBulkInsertState();
  });
}

void PageWriter::add(std::string_view page) {
  const rtree::PageId id = rtree::identify_page(page);
  if (id != rtree::PageId{last_.part, last_.number + 1} ||
      row_.size() + sizeof(uint32_t) + page.size() > kLargestRow) {
    flush();
  }
  append_string(row_, page);
  last_ = id;
}

void PageWriter::flush() {
  if (row_.size() == VARHDRSZ) return;
  SET_VARSIZE(row_.data(), row_.size());
  pg::call([&] {
    Datum values[] = {Int64GetDatum(last_.part), UInt32GetDatum(last_.number),
                      PointerGetDatum(row_.data())};
    bool nulls[std::size(values)] = {};
    HeapTuple row = heap_form_tuple(RelationGetDescr(table_), values, nulls);
    heap_insert(table_, row, GetCurrentCommandId(true), 0, bulk_);
    index_insert(index_, values, nulls, &row->t_self, table_, UNIQUE_CHECK_YES, false, nullptr);
    heap_freetuple(row);
  });
  row_.resize(VARHDRSZ);
}

void PageWriter::finish() {
  flush();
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
    ScanKeyData keys[2];
    ScanKeyInit(&keys[0], kPagePart, BTEqualStrategyNumber, F_INT8EQ, Int64GetDatum(first.part));
    ScanKeyInit(&keys[1], kLastPage, BTGreaterEqualStrategyNumber, F_INT4GE,
                UInt32GetDatum(first.number));
    SysScanDesc scan = systable_beginscan_ordered(table, index, snapshot, std::size(keys), keys);
    while (HeapTuple row = systable_getnext_ordered(scan, ForwardScanDirection)) {
      bool is_null = false;
      const auto column = [&](PageColumn number) {
        return heap_getattr(row, number, RelationGetDescr(table), &is_null);
      };
      if (!visit_row(pg::varlena_bytes(column(kPageBytes)), DatumGetInt32(column(kLastPage)),
                     first.number, int64_t{first.number} + count, visit)) {
        break;
      }
    }
    systable_endscan_ordered(scan);
    index_close(index, NoLock);
    table_close(table, NoLock);
  });
}

}  // namespace geoshard::node
