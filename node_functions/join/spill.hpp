#pragma once

// Lists of rows in a temporary file.

#include <string>

#include "node_functions/join/row.hpp"

extern "C" {
#include <storage/fd.h>
}

namespace geoshard::node {

/// The last block of a list. Each block ends with the RowList of those before it, so any number of
/// lists can grow in one file with no directory in memory.
struct RowList {
  uint64_t offset = 0;
  uint64_t size = 0;

  [[nodiscard]] bool empty() const { return size == 0; }
};

/// A handle. If the transaction aborts, the server closes the file.
class SpillFile {
 public:
  SpillFile() = default;
  explicit SpillFile(File file) : file_(file) {}
  static SpillFile create_private();

  [[nodiscard]] bool is_open() const { return file_ > 0; }
  [[nodiscard]] uint64_t bytes_written() const { return size_; }

  RowList append(const std::string& block);
  void read(const RowList& block, char* out) const;
  void close();

 private:
  File file_ = 0;
  uint64_t size_ = 0;
};

class RowWriter {
 public:
  void add(const Row& row, SpillFile& file, size_t buffer_size) {
    if (buffer_.size() + row.size + sizeof(RowList) > buffer_size) flush(file);
    if (buffer_.empty()) buffer_.reserve(std::max(buffer_size, row.size + sizeof(RowList)));
    buffer_.append(row.bytes(), row.size);
    if (buffer_.size() > buffer_size) finish(file);
  }

  /// Frees the buffer, and returns all rows added so far.
  RowList finish(SpillFile& file);

 private:
  void flush(SpillFile& file);

  std::string buffer_;
  RowList list_;
};

class RowReader {
 public:
  RowReader() = default;
  RowReader(const SpillFile& file, RowList list) : file_(file), unread_(list) {}

  /// Null at the end. A row lasts until the next call.
  const Row* next() {
    if (position_ == end_ && !read_block()) return nullptr;
    const auto* row = reinterpret_cast<const Row*>(block_.data() + position_);
    position_ += row->size;
    return row;
  }

 private:
  bool read_block();

  SpillFile file_;
  RowList unread_;
  std::vector<char> block_;
  size_t position_ = 0;
  size_t end_ = 0;
};

}  // namespace geoshard::node
