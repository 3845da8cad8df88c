#pragma once

// The form in which rows travel between servers. It is never stored.
//
//   batch: uint32 rows, uint32 size of the trailer, the rows, the trailer
//   row:   a bit a column, set for NULL; then the values that are not NULL
//   value: of fixed width, its bytes; otherwise padding to a multiple of 8, a uint32 that holds its
//          size as the header of a varlena does, and its bytes
//
// So a geometry or a string can be used where it lies.

#include <bit>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "extension/core/bytes.hpp"

namespace geoshard {

inline constexpr size_t kBatchHeaderSize = 8;
inline constexpr size_t kVarlenaHeaderSize = 4;
inline constexpr int kVarlenaShift = std::endian::native == std::endian::little ? 2 : 0;

class BatchBuilder {
 public:
  explicit BatchBuilder(size_t columns) : bitmap_size_((columns + 7) / 8) {}

  void begin_row() {
    bitmap_at_ = size_;
    char* bitmap = extend(bitmap_size_);
    for (size_t i = 0; i < bitmap_size_; ++i) bitmap[i] = 0;
    ++rows_;
  }

  void set_null(size_t column) {
    char& bits = buffer_[bitmap_at_ + column / 8];
    bits = static_cast<char>(bits | 1 << column % 8);
  }

  template <class T>
  void add_value(T value) {
    std::memcpy(extend(sizeof value), &value, sizeof value);
  }

  void add_fixed(std::string_view bytes) { bytes.copy(extend(bytes.size()), bytes.size()); }

  void add_varlena(std::string_view bytes) {
    const size_t padding = -size_ % 8;
    add_value(uint64_t{0});
    size_ -= 8 - padding;
    add_value(static_cast<uint32_t>(bytes.size() + kVarlenaHeaderSize) << kVarlenaShift);
    add_fixed(bytes);
  }

  [[nodiscard]] uint32_t rows() const { return rows_; }
  [[nodiscard]] size_t size() const { return size_; }

  /// Valid until the next row is begun, which is then the first of a new batch.
  std::string_view finish(std::string_view trailer = {}) {
    add_fixed(trailer);
    const uint32_t header[] = {std::exchange(rows_, 0), static_cast<uint32_t>(trailer.size())};
    std::memcpy(buffer_.data(), header, sizeof header);
    return {buffer_.data(), std::exchange(size_, kBatchHeaderSize)};
  }

 private:
  char* extend(size_t size) {
    if (size_ + size > buffer_.size()) buffer_.resize(size_ + size + buffer_.size());
    return buffer_.data() + std::exchange(size_, size_ + size);
  }

  std::string buffer_;
  size_t size_ = kBatchHeaderSize;
  size_t bitmap_size_;
  size_t bitmap_at_ = 0;
  uint32_t rows_ = 0;
};

class BatchParser {
 public:
  BatchParser() : reader_({}, kFormat) {}

  BatchParser(std::string_view batch, size_t columns)
      : start_(batch.data()), reader_(batch, kFormat), bitmap_size_((columns + 7) / 8) {
    rows_left_ = reader_.read<uint32_t>();
    const auto trailer_size = reader_.read<uint32_t>();
    // A size too large wraps round, and fails like any other.
    const std::string_view rows = reader_.take(reader_.rest().size() - trailer_size);
    trailer_ = reader_.rest();
    reader_ = ByteReader(rows, kFormat);
  }

  [[nodiscard]] std::string_view trailer() const { return trailer_; }
  [[nodiscard]] uint32_t rows_left() const { return rows_left_; }

  bool next_row() {
    if (rows_left_ == 0) {
      reader_.expect_end();
      return false;
    }
    --rows_left_;
    bitmap_ = reader_.take(bitmap_size_).data();
    return true;
  }

  [[nodiscard]] bool is_null(size_t column) const {
    return (bitmap_[column / 8] >> column % 8 & 1) != 0;
  }

  const char* fixed(size_t size) { return reader_.take(size).data(); }

  /// The contents, which the header precedes.
  std::string_view varlena() {
    reader_.take(static_cast<size_t>(start_ - reader_.rest().data()) % 8);
    const auto header = reader_.read<uint32_t>();
    const uint32_t size = header >> kVarlenaShift & 0x3fffffff;
    if (header != size << kVarlenaShift) reader_.fail("a value is not in its plain form");
    return reader_.take(size - kVarlenaHeaderSize);
  }

  [[noreturn]] void fail(const char* reason) const { reader_.fail(reason); }

 private:
  static constexpr const char* kFormat = "batch of rows";

  const char* start_ = nullptr;
  ByteReader reader_;
  std::string_view trailer_;
  const char* bitmap_ = nullptr;
  size_t bitmap_size_ = 0;
  uint32_t rows_left_ = 0;
};

}  // namespace geoshard
