#include "proxy/distribute/row_facts.hpp"

#include "extension/pg/rows/row_facts.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/distribute/shell.hpp"

namespace geoshard::proxy {
namespace {

constexpr size_t kChunkBytes = 4096 * sizeof(RowFacts);

void describe_rows(Relation table, const DistributeOptions& options, DistributeProgress& progress,
                   const TableFacts::Sink& add) {
  std::optional<KeyFunction> method;
  if (OidIsValid(options.key_function)) method.emplace(options.key_function);
  const int column = options.geom_attnum - 1;
  int64_t row_id = 0;
  scan_rows(table, [&](TupleTableSlot* row) {
    RowFacts facts = pg::row_facts(row->tts_tupleDescriptor, row->tts_values, row->tts_isnull,
                                   column, options.weight == Weight::kVertices);
    facts.row_id = ++row_id;
    if (method) facts.given_key = (*method)(row->tts_values[column], row->tts_isnull[column]);
    add(facts);
    progress.count_row();
  });
}

}  // namespace

TableFacts::TableFacts(Relation table, const DistributeOptions& options,
                       DistributeProgress& progress)
    : TableFacts([&](const Sink& add) { describe_rows(table, options, progress, add); }) {}

TableFacts::TableFacts(const std::function<void(const Sink&)>& produce) {
  std::string chunk;
  produce([&](const RowFacts& facts) {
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
