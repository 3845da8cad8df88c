#include "node_functions/nearest/row_index.hpp"

#include "extension/core/hilbert.hpp"
#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/htup_details.h>
#include <catalog/pg_operator.h>
#include <commands/tablespace.h>
#include <executor/executor.h>
#include <utils/tuplesort.h>
}

namespace geoshard::node::nearest {
namespace {

/// A probe that misses the cache reads about this much.
constexpr size_t kPageBytes = size_t{16} << 10;

size_t memory_limit() { return static_cast<size_t>(work_mem) << 10; }

/// Turns the rows of a plan into records.
class RecordReader {
 public:
  RecordReader(PlanState* input, int key_column)
      : input_(input),
        key_column_(key_column),
        columns_(ExecGetResultType(input)),
        nulls_(std::make_unique<bool[]>(columns_->natts)),  // NOLINT(*-c-arrays)
        context_(pg::call([] {
          return AllocSetContextCreate(CurrentMemoryContext, "geoshard nearest row",
                                       ALLOCSET_DEFAULT_SIZES);
        })) {}

  /// Returns false at the end.
  bool advance() {
    if (!pg::call([this] { return fetch(); })) return false;
    const size_t size = sizeof(Record) + MAXALIGN(key_.size() + (key_.empty() ? 0 : VARHDRSZ)) +
                        (tuple_ != nullptr ? MAXALIGN(tuple_->t_len) : 0);
    header_ = {.box = key_.empty() ? Box{} : search_box(StoredGeometry(key_)),
               .size = static_cast<uint32_t>(size),
               .key_size = static_cast<uint32_t>(key_.empty() ? 0 : key_.size() + VARHDRSZ)};
    return true;
  }

  [[nodiscard]] size_t size() const { return header_.size; }

  const Record* write_to(char* memory) const {
    const auto* record = new (memory) Record(header_);
    if (!key_.empty()) {
      SET_VARSIZE(memory + sizeof(Record), header_.key_size);
      key_.copy(memory + sizeof(Record) + VARHDRSZ, key_.size());
    }
    if (tuple_ != nullptr) std::memcpy(record->tuple(), tuple_, tuple_->t_len);
    return record;
  }

 private:
  bool fetch() SERVER_STYLE {
    MemoryContextReset(context_);
    TupleTableSlot* row = ExecProcNode(input_);
    if (TupIsNull(row)) {
      MemoryContextDelete(context_);
      return false;
    }
    slot_getallattrs(row);
    MemoryContext previous = MemoryContextSwitchTo(context_);
    key_ = {};
    if (!row->tts_isnull[key_column_]) {
      const varlena* key = PG_DETOAST_DATUM_PACKED(row->tts_values[key_column_]);
      key_ = {VARDATA_ANY(key), VARSIZE_ANY_EXHDR(key)};
    }
    if (columns_->natts > 1) {
      std::copy_n(row->tts_isnull, columns_->natts, nulls_.get());
      nulls_[key_column_] = true;
      tuple_ = heap_form_minimal_tuple(columns_, row->tts_values, nulls_.get());
    }
    MemoryContextSwitchTo(previous);
    return true;
  }

  PlanState* input_;
  int key_column_;
  TupleDesc columns_;
  std::unique_ptr<bool[]> nulls_;  // NOLINT(*-c-arrays)
  MemoryContext context_;
  Record header_{};
  std::string_view key_;
  MinimalTuple tuple_ = nullptr;
};

BufFile* create_file() SERVER_STYLE {
  PrepareTempTablespaces();
  return BufFileCreateTemp(false);
}

void write(BufFile* file, const Record& record) SERVER_STYLE {
  BufFileWrite(file, const_cast<Record*>(&record), record.size);
}

void read(BufFile* file, void* out, size_t size) SERVER_STYLE {
  if (BufFileRead(file, out, size) != size) {
    ereport(ERROR, errcode_for_file_access(),
            errmsg("could not read from nearest-neighbour temporary file"));
  }
}

void seek(BufFile* file, int segment, off_t offset) SERVER_STYLE {
  if (BufFileSeek(file, segment, offset, SEEK_SET) != 0) {
    ereport(ERROR, errcode_for_file_access(),
            errmsg("could not seek in nearest-neighbour temporary file"));
  }
}

/// Sorts records by their boxes' places on a curve.
class RecordSort {
 public:
  RecordSort(BufFile* file, uint64_t count, const Box& extent) SERVER_STYLE {
    TupleDesc columns = CreateTemplateTupleDesc(2);
    TupleDescInitBuiltinEntry(columns, 1, "place", INT8OID, -1, 0);
    TupleDescInitEntry(columns, 2, "record", BYTEAOID, -1, 0);
    AttrNumber column = 1;
    Oid less = Int8LessOperator;
    Oid collation = InvalidOid;
    bool nulls_first = false;
    sort_ = tuplesort_begin_heap(columns, 1, &column, &less, &collation, &nulls_first, work_mem,
                                 nullptr, TUPLESORT_NONE);
    slot_ = MakeSingleTupleTableSlot(columns, &TTSOpsMinimalTuple);
    initStringInfo(&buffer_);

    const HilbertCurve curve(extent, kMaxHilbertOrder);
    seek(file, 0, 0);
    for (uint64_t i = 0; i < count; ++i) {
      CHECK_FOR_INTERRUPTS();
      Record header{};
      read(file, &header, sizeof header);
      enlargeStringInfo(&buffer_, static_cast<int>(VARHDRSZ + header.size));
      SET_VARSIZE(buffer_.data, VARHDRSZ + header.size);
      std::memcpy(VARDATA(buffer_.data), &header, sizeof header);
      read(file, VARDATA(buffer_.data) + sizeof header, header.size - sizeof header);

      ExecClearTuple(slot_);
      slot_->tts_values[0] = Int64GetDatum(header.box.is_empty() ? -1 : curve.key(header.box));
      slot_->tts_values[1] = PointerGetDatum(buffer_.data);
      slot_->tts_isnull[0] = slot_->tts_isnull[1] = false;
      tuplesort_puttupleslot(sort_, ExecStoreVirtualTuple(slot_));
    }
    pfree(buffer_.data);
    tuplesort_performsort(sort_);
  }

  /// The bytes of the next record, which are not aligned. Ends the sort when there is none.
  std::string_view next() SERVER_STYLE {
    CHECK_FOR_INTERRUPTS();
    if (!tuplesort_gettupleslot(sort_, true, false, slot_, nullptr)) {
      ExecDropSingleTupleTableSlot(slot_);
      tuplesort_end(sort_);
      return {};
    }
    slot_getallattrs(slot_);
    const char* record = DatumGetPointer(slot_->tts_values[1]);
    return {VARDATA_ANY(record), VARSIZE_ANY_EXHDR(record)};
  }

 private:
  Tuplesortstate* sort_;
  TupleTableSlot* slot_;
  StringInfoData buffer_{};
};

}  // namespace

Box search_box(const StoredGeometry& geometry) {
  const Box box = geometry.is_geodetic() ? sphere_bounds(coordinate_box(geometry), 0).unwrapped()
                                         : geometry.box();
  if (!box.is_empty() || geometry.is_empty()) return box;
  // PostGIS may find a shape with a NaN at any distance.
  return geometry.is_geodetic() ? Box::around(-180, -90, 180, 90) : Box::everything();
}

RowIndex::RowIndex(PlanState* input, int key_column) {
  RecordReader reader(input, key_column);
  auto page = std::make_unique<Page>();
  size_t estimate = 0;
  while (estimate <= memory_limit()) {
    if (!reader.advance()) {
      page->finish();
      const bool has_unplaced = !page->unplaced().empty();
      places_.push_back({.loaded = std::move(page), .has_unplaced = has_unplaced});
      current_ = 0;
      return;
    }
    const Record* record = reader.write_to(page->allocate(reader.size()));
    page->add(record);
    note(*record);
    estimate += Page::memory_estimate(*record);
  }

  BufFile* unsorted = pg::call(create_file);
  for (uint32_t row = 0; row < page->size(); ++row) pg::call(write, unsorted, page->record(row));
  page.reset();
  for (std::vector<char> buffer; reader.advance();) {
    buffer.resize(std::max(buffer.size(), reader.size()));
    const Record* record = reader.write_to(buffer.data());
    note(*record);
    pg::call(write, unsorted, *record);
  }
  write_in_spatial_order(unsorted);
}

void RowIndex::note(const Record& record) {
  ++row_count_;
  if (record.key_size == 0) return;
  if (record.box != Box::everything()) extent_.add(record.box);
  const int32_t srid = record.geometry().srid();
  has_mixed_srids_ |= srid_.value_or(srid) != srid;
  srid_ = srid;
}

void RowIndex::write_in_spatial_order(BufFile* unsorted) {
  RecordSort sort = pg::call([&] { return RecordSort(unsorted, row_count_, extent_); });
  pg::call(BufFileClose, unsorted);
  file_ = pg::call(create_file);

  std::vector<Box> boxes;
  for (;;) {
    const std::string_view record = pg::call([&] { return sort.next(); });
    if (record.empty()) break;
    if (places_.empty() || places_.back().size + record.size() > kPageBytes) {
      Place& place = places_.emplace_back();
      BufFileTell(file_, &place.segment, &place.offset);
      boxes.emplace_back();
    }
    const Box box = geoshard::load<Record>(record.data()).box;
    boxes.back().add(box);
    places_.back().has_unplaced |= box.is_empty();
    places_.back().size += record.size();
    pg::call(BufFileWrite, file_, const_cast<char*>(record.data()), record.size());
  }
  directory_ = BoxTree(boxes);
}

void RowIndex::close() {
  if (file_ != nullptr) pg::call(BufFileClose, std::exchange(file_, nullptr));
}

Page& RowIndex::switch_to(uint32_t number) {
  if (current_ != UINT32_MAX) {
    // It may have built indexes since it was last counted.
    Place& left = places_[current_];
    const size_t bytes = left.loaded->memory_bytes();
    memory_bytes_ += bytes - std::exchange(left.memory_bytes, bytes);
  }
  current_ = UINT32_MAX;
  Place& place = places_[number];
  place.was_used_again = place.loaded != nullptr;
  if (!place.loaded) load(number);
  current_ = number;
  return *place.loaded;
}

void RowIndex::load(uint32_t number) {
  Place& place = places_[number];
  while (memory_bytes_ + place.size > memory_limit() && !clock_.empty()) {
    Place& oldest = places_[clock_.front()];
    if (std::exchange(oldest.was_used_again, false)) {
      clock_.push_back(clock_.front());
    } else {
      memory_bytes_ -= std::exchange(oldest.memory_bytes, 0);
      oldest.loaded.reset();
    }
    clock_.pop_front();
  }

  auto page = std::make_unique<Page>();
  char* bytes = page->allocate(place.size);
  pg::call([&] {
    seek(file_, place.segment, place.offset);
    read(file_, bytes, place.size);
  });
  for (size_t offset = 0; offset < place.size;) {
    const auto* record = reinterpret_cast<const Record*>(bytes + offset);
    page->add(record);
    offset += record->size;
  }
  page->finish();
  place.loaded = std::move(page);
  clock_.push_back(number);
  ++page_reads_;
}

}  // namespace geoshard::node::nearest
