// What was written to a fragment between two views. The heap still has both versions of each row,
// so writers need keep no log.

#include <functional>

#include "extension/core/index/copies.hpp"
#include "extension/core/index/cover.hpp"
#include "extension/pg/postgis.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <access/heapam.h>
#include <access/visibilitymap.h>
#include <catalog/pg_am.h>
#include <funcapi.h>
#include <storage/bufmgr.h>
#include <utils/acl.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

Relation open_named_by_type(FunctionCallInfo fcinfo) SERVER_STYLE {
  const Oid id = get_typ_typrelid(get_fn_expr_argtype(fcinfo->flinfo, 0));
  Relation table = OidIsValid(id) ? table_open(id, AccessShareLock) : nullptr;
  if (table == nullptr || table->rd_rel->relam != HEAP_TABLE_AM_OID || PG_ARGISNULL(1)) {
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("a fragment and a view are needed"));
  }
  if (!pg_class_ownercheck(id, GetUserId())) {
    aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, RelationGetRelationName(table));
  }
  return table;
}

/// Takes the fragment and the views from a call's first three arguments.
class Difference {
 public:
  explicit Difference(FunctionCallInfo fcinfo)
      : table_(pg::call(open_named_by_type, fcinfo)),
        shown_(snapshot_of(PG_GETARG_DATUM(1))),
        hidden_(PG_ARGISNULL(2) ? nullptr : snapshot_of(PG_GETARG_DATUM(2))) {}

  [[nodiscard]] Relation table() const { return table_; }

  /// Once. The current memory context is reset after each page.
  void scan(const std::function<void(TupleTableSlot*)>& visit) {
    TupleTableSlot* slot =
        pg::call(MakeSingleTupleTableSlot, RelationGetDescr(table_), &TTSOpsHeapTuple);
    BufferAccessStrategy ring = pg::call(GetAccessStrategy, BAS_BULKREAD);
    MemoryContext context = pg::call([] {
      return AllocSetContextCreate(CurrentMemoryContext, "geoshard page", ALLOCSET_DEFAULT_SIZES);
    });
    const BlockNumber blocks = pg::call([&] { return RelationGetNumberOfBlocks(table_); });
    for (BlockNumber block = 0; block < blocks; ++block) {
      const pg::ContextScope scope(context);
      for (auto* row : pg::each<HeapTupleData>(pg::call([&] { return rows_in(block, ring); }))) {
        visit(pg::call(ExecStoreHeapTuple, row, slot, false));
      }
      pg::call(MemoryContextReset, context);
    }
    pg::call([&] {
      if (BufferIsValid(map_)) ReleaseBuffer(map_);
      ExecDropSingleTupleTableSlot(slot);
      UnregisterSnapshot(shown_);
      UnregisterSnapshot(hidden_);
      table_close(table_, NoLock);
    });
  }

 private:
  static Snapshot snapshot_of(Datum view) {
    return pg::call(RegisterSnapshot, snapshot_for_view(pg::varlena_bytes(view)));
  }

  /// Both views see a page that is all visible alike, so a fragment at rest is hardly read.
  List* rows_in(BlockNumber block, BufferAccessStrategy ring) SERVER_STYLE {
    CHECK_FOR_INTERRUPTS();
    if (hidden_ != nullptr && VM_ALL_VISIBLE(table_, block, &map_)) return NIL;
    const Buffer buffer = ReadBufferExtended(table_, MAIN_FORKNUM, block, RBM_NORMAL, ring);
    LockBuffer(buffer, BUFFER_LOCK_SHARE);
    Page page = BufferGetPage(buffer);
    List* rows = NIL;
    const OffsetNumber last = PageGetMaxOffsetNumber(page);
    for (OffsetNumber at = FirstOffsetNumber; at <= last; ++at) {
      ItemId item = PageGetItemId(page, at);
      if (!ItemIdIsNormal(item)) continue;
      HeapTupleData row{.t_len = ItemIdGetLength(item),
                        .t_tableOid = RelationGetRelid(table_),
                        .t_data = reinterpret_cast<HeapTupleHeader>(PageGetItem(page, item))};
      ItemPointerSet(&row.t_self, block, at);
      if (HeapTupleSatisfiesVisibility(&row, shown_, buffer) &&
          (hidden_ == nullptr || !HeapTupleSatisfiesVisibility(&row, hidden_, buffer))) {
        rows = lappend(rows, heap_copytuple(&row));
      }
    }
    UnlockReleaseBuffer(buffer);
    return rows;
  }

  Relation table_;
  Snapshot shown_;
  Snapshot hidden_;
  Buffer map_ = InvalidBuffer;
};

}  // namespace

GEOSHARD_FUNCTION(geoshard_rows_only_in) {
  Difference difference(fcinfo);
  pg::call(InitMaterializedSRF, fcinfo, 0);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  difference.scan([&](TupleTableSlot* row) {
    pg::call([&] {
      slot_getallattrs(row);
      tuplestore_putvalues(result->setResult, result->setDesc, row->tts_values, row->tts_isnull);
    });
  });
  return Datum{0};
}

GEOSHARD_FUNCTION(geoshard_cover_of) {
  Difference difference(fcinfo);
  const AttrNumber column = pg::call([&] {
    const Oid table = RelationGetRelid(difference.table());
    const AttrNumber found = PG_ARGISNULL(3) ? 0 : get_attnum(table, NameStr(*PG_GETARG_NAME(3)));
    if (found <= 0 || !pg::find_postgis()->is_spatial(get_atttype(table, found))) {
      ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
              errmsg("the fragment has no such geometry column"));
    }
    return found;
  });
  const AttrNumber identity =
      pg::call(get_attnum, RelationGetRelid(difference.table()), kRowIdColumn);
  if (identity <= 0) throw Error(sqlstate::kUndefinedColumn, "the fragment has no row identities");
  CoverBuilder builder;
  difference.scan([&](TupleTableSlot* row) {
    bool is_null = false;
    if (is_copy(DatumGetInt64(pg::call(slot_getattr, row, identity, &is_null)))) return;
    const Datum value = pg::call(slot_getattr, row, column, &is_null);
    if (!is_null) builder.add(pg::stored_geometry_header(value));
  });
  const std::string cover = std::move(builder).finish().encode();
  PG_RETURN_POINTER(
      pg::call(cstring_to_text_with_len, cover.data(), static_cast<int>(cover.size())));
}

}  // namespace geoshard::node
