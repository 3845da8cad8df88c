// Fragmenting: rows arrive in any order, over many calls, and are sorted into new fragments.

#include <vector>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/rows/frozen_loader.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "node_functions/fragments/open_fragment.hpp"
#include "node_functions/fragments/summary.hpp"
#include "node_functions/query/peer_fetch.hpp"

extern "C" {
#include <catalog/pg_operator.h>
#include <executor/spi.h>
#include <funcapi.h>
#include <utils/array.h>
#include <utils/rel.h>
#include <utils/resowner.h>
#include <utils/tuplesort.h>
}

namespace geoshard::node {
namespace {

/// A row travels as the fragment's columns, its key, and the number of its target.
TupleDesc arriving_columns(TupleDesc stored) SERVER_STYLE {
  const auto count = static_cast<AttrNumber>(stored->natts);
  TupleDesc columns = CreateTemplateTupleDesc(count + 2);
  for (AttrNumber i = 1; i <= count; ++i) TupleDescCopyEntry(columns, i, stored, i);
  TupleDescInitEntry(columns, count + 1, nullptr, INT8OID, -1, 0);
  TupleDescInitEntry(columns, count + 2, nullptr, INT4OID, -1, 0);
  return columns;
}

/// By key, then by row identity.
Tuplesortstate* begin_sort(TupleDesc columns) SERVER_STYLE {
  AttrNumber keys[] = {static_cast<AttrNumber>(columns->natts - 1),
                       static_cast<AttrNumber>(columns->natts - 2)};
  Oid operators[] = {Int8LessOperator, Int8LessOperator};
  Oid collations[] = {InvalidOid, InvalidOid};
  bool nulls_first[] = {false, false};
  return tuplesort_begin_heap(columns, 2, keys, operators, collations, nulls_first,
                              maintenance_work_mem, nullptr, TUPLESORT_NONE);
}

/// It lives in the memory of the subtransaction that began it, and so ends with an abort.
class Load {
 public:
  Load(std::vector<Fragment> targets, TupleDesc columns, int geometry)
      : targets_(std::move(targets)),
        geometry_(geometry),
        columns_(columns),
        decoder_(pg::column_types(columns)),
        sort_(pg::call(begin_sort, columns)) {
    pg::call([&] {
      slot_ = MakeSingleTupleTableSlot(columns, &TTSOpsMinimalTuple);
      row_context_ = AllocSetContextCreate(context_, "geoshard rows", ALLOCSET_DEFAULT_SIZES);
    });
    current = this;
  }
  ~Load() {
    if (current == this) current = nullptr;
  }
  Load(const Load&) = delete;
  Load& operator=(const Load&) = delete;

  static Load& in_progress() {
    if (current == nullptr || current->owner_ != CurTransactionResourceOwner) {
      throw Error(sqlstate::kObjectNotInPrerequisiteState, "no load is in progress");
    }
    return *current;
  }

  void add(std::string batch) {
    // The sort's files must outlive this statement. After an error the abort resets the owner.
    ResourceOwner statement = std::exchange(CurrentResourceOwner, owner_);
    const pg::ContextScope scope(row_context_);
    decoder_.open(std::move(batch));
    while (decoder_.has_next()) {
      pg::call(ExecClearTuple, slot_);
      decoder_.next(slot_->tts_values, slot_->tts_isnull);
      if (target() >= targets_.size()) {
        throw Error(sqlstate::kInvalidBinaryRepresentation, "a row belongs to no fragment");
      }
      pg::call([&] { tuplesort_puttupleslot(sort_, ExecStoreVirtualTuple(slot_)); });
    }
    pg::call(MemoryContextReset, row_context_);
    CurrentResourceOwner = statement;
  }

  /// Destroys this object.
  std::vector<Fragment> finish() {
    pg::call(tuplesort_performsort, sort_);
    for (bool has_row = advance(); has_row;) has_row = write_target();
    std::vector<Fragment> written = std::move(targets_);
    pg::call(tuplesort_end, sort_);
    pg::call(MemoryContextDelete, MemoryContext{context_});
    return written;
  }

 private:
  [[nodiscard]] size_t target() const {
    return DatumGetUInt32(slot_->tts_values[columns_->natts - 1]);
  }

  bool advance() {
    return pg::call([&] {
      if (!tuplesort_gettupleslot(sort_, true, false, slot_, nullptr)) return false;
      slot_getallattrs(slot_);
      return true;
    });
  }

  /// Writes rows until one is for another fragment, and returns whether there is such a row.
  bool write_target() {
    const size_t own = target();
    Relation table = open_fragment(targets_[own].storage);
    pg::FrozenLoader loader(table);
    FragmentSummary summary(RelationGetDescr(table), geometry_);
    bool has_row = true;
    for (; has_row && target() == own; has_row = advance()) {
      loader.add(slot_->tts_values, slot_->tts_isnull);
      summary.add(slot_->tts_values, slot_->tts_isnull);
    }
    loader.finish();
    std::move(summary).add_to(targets_[own]);
    pg::call(table_close, table, NoLock);
    return has_row;
  }

  static inline Load* current = nullptr;

  MemoryContext context_ = CurrentMemoryContext;
  MemoryContext row_context_;
  ResourceOwner owner_ = CurTransactionResourceOwner;
  std::vector<Fragment> targets_;
  int geometry_;
  TupleDesc columns_;
  pg::RowDecoder decoder_;
  Tuplesortstate* sort_;
  TupleTableSlot* slot_;
};

std::vector<Fragment> read_targets(Datum storages) {
  std::vector<Fragment> targets;
  for (const int64_t storage : read_storages(storages)) targets.push_back({.storage = storage});
  if (targets.empty()) throw Error(sqlstate::kInvalidParameterValue, "a load needs a fragment");
  return targets;
}

/// Rows are written with no conversion, so that a mismatch would corrupt a table.
TupleDesc common_columns(const std::vector<Fragment>& targets, int geometry) {
  TupleDesc columns = nullptr;
  std::vector<Oid> first_types;
  for (const Fragment& target : targets) {
    Relation table = open_fragment(target.storage);
    const std::vector<Oid> types = pg::column_types(RelationGetDescr(table));
    if (columns == nullptr) {
      columns = pg::call(arriving_columns, RelationGetDescr(table));
      first_types = types;
    }
    if (table->rd_rel->relkind != RELKIND_RELATION || types != first_types ||
        geometry >= std::ssize(types) || types.empty() || types.back() != INT8OID ||
        (geometry >= 0 && !pg::call(pg::find_postgis)->is_spatial(types[geometry]))) {
      throw Error(sqlstate::kDatatypeMismatch,
                  storage_name(target.storage) + " does not have the columns of this load");
    }
    pg::call(table_close, table, NoLock);
  }
  return columns;
}

void load_own_rows(Load& load, const std::string& query, Datum view) {
  const std::string sql = packed(query);
  Portal cursor = pg::call([&] {
    SPI_connect();
    Oid type = BYTEAOID;
    return SPI_cursor_open_with_args(nullptr, sql.c_str(), 1, &type, &view, nullptr, true,
                                     CURSOR_OPT_NO_SCROLL);
  });
  for (; pg::call(SPI_cursor_fetch, cursor, true, 1), SPI_processed > 0;
       pg::call(SPI_freetuptable, SPI_tuptable)) {
    bool is_null = false;
    load.add(std::string(pg::varlena_bytes(
        pg::call(SPI_getbinval, SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1, &is_null))));
  }
  pg::call(SPI_cursor_close, cursor);
  pg::call(SPI_finish);
}

}  // namespace
}  // namespace geoshard::node

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_begin_load) {
  std::vector<Fragment> targets = node::read_targets(PG_GETARG_DATUM(0));
  const int geometry = std::max(PG_GETARG_INT32(1), 0) - 1;
  MemoryContext context = pg::call([] {
    return AllocSetContextCreate(CurTransactionContext, "geoshard load", ALLOCSET_DEFAULT_SIZES);
  });
  const pg::ContextScope scope(context);
  TupleDesc columns = node::common_columns(targets, geometry);
  pg::make_owned<node::Load>(context, std::move(targets), columns, geometry);
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_load_rows) {
  node::Load::in_progress().add(std::string(pg::varlena_bytes(PG_GETARG_DATUM(0))));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_load_query) {
  if (PG_ARGISNULL(1) || PG_ARGISNULL(2)) {
    throw Error(sqlstate::kNullValueNotAllowed, "query and view must not be null");
  }
  const auto bytes = [&](int i) { return std::string(pg::varlena_bytes(PG_GETARG_DATUM(i))); };
  node::Load& load = node::Load::in_progress();
  if (PG_ARGISNULL(0)) {
    node::load_own_rows(load, bytes(1), PG_GETARG_DATUM(2));
  } else {
    const auto source = node::fetch_from_peer(bytes(0), bytes(1), bytes(2));
    while (auto batch = source->next()) load.add(std::move(*batch));
  }
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_finish_load) {
  pg::call(InitMaterializedSRF, fcinfo, 0);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  for (const Fragment& fragment : node::Load::in_progress().finish()) {
    const std::string cover = fragment.cover.encode();
    pg::call([&] {
      Datum values[] = {
          Int64GetDatum(fragment.rows), Int64GetDatum(fragment.bytes),
          PointerGetDatum(cstring_to_text_with_len(cover.data(), static_cast<int>(cover.size())))};
      bool nulls[std::size(values)] = {};
      tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
    });
  }
  return Datum{0};
}
