#include "proxy/distribute/row_facts.hpp"

#include "extension/core/sphere/bounds.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_bytes.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/distribute/shell.hpp"

namespace geoshard::proxy {
namespace {

constexpr size_t kChunkBytes = 4096 * sizeof(RowFacts);

/// Counting vertices means expanding the whole value, so other weights make do with its size.
void describe_geometry(Datum value, bool counts_vertices, RowFacts& facts) {
  const StoredGeometry geometry =
      counts_vertices ? pg::stored_geometry(value) : pg::stored_geometry_header(value);
  facts.box = coordinate_box(geometry);
  facts.vertices =
      static_cast<uint32_t>(counts_vertices ? geometry.vertex_count()
                                            : toast_raw_datum_size(value) / (2 * sizeof(double)));
}

}  // namespace

TableFacts::TableFacts(Relation table, const DistributeOptions& options) {
  std::optional<KeyFunction> method;
  if (OidIsValid(options.key_function)) method.emplace(options.key_function);
  const int column = options.geom_attnum - 1;
  std::string chunk;
  int64_t row_id = 0;
  scan_rows(table, [&](TupleTableSlot* row) {
    const size_t bytes =
        pg::row_bytes(row->tts_tupleDescriptor, row->tts_nvalid, row->tts_values, row->tts_isnull);
    RowFacts facts{.row_id = ++row_id,
                   .bytes = static_cast<uint32_t>(std::min<size_t>(bytes, UINT32_MAX))};
    if (column >= 0 && !row->tts_isnull[column]) {
      describe_geometry(row->tts_values[column], options.weight == Weight::kVertices, facts);
      if (method) facts.given_key = (*method)(row->tts_values[column], false);
    }
    append_value(chunk, facts);
    if (chunk.size() == kChunkBytes) chunks_.push(std::exchange(chunk, {}));
  });
  if (!chunk.empty()) chunks_.push(std::move(chunk));
}

void TableFacts::read_chunk(size_t number, std::vector<RowFacts>& out) const {
  pg::check_for_interrupts();
  const std::string bytes = chunks_.at(number);
  out.resize(bytes.size() / sizeof(RowFacts));
  std::memcpy(out.data(), bytes.data(), bytes.size());
}

Rescan<RowFacts> TableFacts::rescan() const {
  return [this](const auto& visit) {
    std::vector<RowFacts> chunk;
    for (size_t i = 0; i < chunks_.size(); ++i) {
      read_chunk(i, chunk);
      visit(chunk);
    }
  };
}

const RowFacts& TableFacts::Cursor::next() {
  if (next_row_ == chunk_.size()) {
    if (next_chunk_ == facts_.chunks_.size()) {
      throw Error(sqlstate::kObjectInUse, "the table changed while it was being distributed");
    }
    facts_.read_chunk(next_chunk_++, chunk_);
    next_row_ = 0;
  }
  return chunk_[next_row_++];
}

}  // namespace geoshard::proxy
