#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <string>

namespace geoshard::pg {

/// A queue of byte strings that overflows to a temporary file beyond a quarter of work_mem.
/// The file belongs to no transaction, since a cursor outlives the savepoint that filled its spool.
class Spool {
 public:
  Spool() = default;
  ~Spool() { clear(); }
  Spool(const Spool&) = delete;
  Spool& operator=(const Spool&) = delete;

  void push(std::string bytes);
  std::string pop();
  /// A copy, counted from the front.
  [[nodiscard]] std::string at(size_t position) const;
  void clear() noexcept;

  [[nodiscard]] size_t size() const { return entries_.size(); }
  [[nodiscard]] bool empty() const { return entries_.empty(); }
  /// Of all that is queued, in memory or not.
  [[nodiscard]] size_t bytes() const { return bytes_; }

 private:
  static constexpr int64_t kInMemory = -1;

  struct Entry {
    std::string bytes;
    int64_t offset;
    size_t size;
  };

  std::deque<Entry> entries_;
  size_t bytes_ = 0;
  size_t memory_bytes_ = 0;
  int file_ = -1;
  int64_t file_end_ = 0;
};

}  // namespace geoshard::pg
