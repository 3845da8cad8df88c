#pragma once

// Between the server's values and batches. The two ends may differ in a column's type as long as
// they agree in its stored_type.

#include <span>
#include <string>
#include <vector>

#include "extension/core/batch.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/tupdesc.h>
}

namespace geoshard::pg {

struct ColumnCodec {
  enum class Kind : uint8_t {
    kByValue,
    kFixed,     // by reference, and any bytes will do
    kBytes,     // bytea
    kText,      // checked against the encoding
    kGeometry,  // as stored, since its binary form is slow and lossy; checked for its bounds
    kBinaryIo,  // through the type's own functions, which check their input
    kTextIo,
  };

  Kind kind;
  int16_t width;
  Oid io_parameter;
  FmgrInfo convert;
};

/// The types of a descriptor that has no dropped columns.
std::vector<Oid> column_types(TupleDesc columns);

/// Both of these allocate in the current memory context, which the caller resets between rows or
/// batches. The context in which one is made must outlive it.
class RowEncoder {
 public:
  explicit RowEncoder(std::span<const Oid> types);

  void add(const Datum* values, const bool* nulls);
  [[nodiscard]] uint32_t rows() const { return builder_.rows(); }
  [[nodiscard]] size_t size() const { return builder_.size(); }
  /// Valid until the next row is added.
  std::string_view finish(std::string_view trailer = {}) { return builder_.finish(trailer); }

 private:
  std::vector<ColumnCodec> columns_;
  BatchBuilder builder_;
};

/// Safe for any bytes.
class RowDecoder {
 public:
  explicit RowDecoder(std::span<const Oid> types);

  void open(std::string batch);
  void close() { parser_ = {}; }
  /// The values may point into the batch, and last until the next is opened.
  bool next(Datum* values, bool* nulls);
  [[nodiscard]] bool has_next() const { return parser_.rows_left() > 0; }
  [[nodiscard]] std::string_view trailer() const { return parser_.trailer(); }

 private:
  Datum decode(ColumnCodec& column);

  std::vector<ColumnCodec> columns_;
  std::string batch_;
  BatchParser parser_;
};

/// Large enough to make a message's cost vanish, and small enough to stay in the processor's cache.
inline constexpr size_t kBatchSize = size_t{128} * 1024;

}  // namespace geoshard::pg
