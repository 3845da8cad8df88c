#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace geoshard {

/// Counts how often each row has arrived. A row is known by the identities of its parts, never by
/// its values, since two rows may well be equal.
class IdentityTable {
 public:
  IdentityTable(size_t parts, size_t memory_limit);

  /// The count with this arrival. Zero if the row is new and there is no room for it; from then on
  /// there is room for no new row.
  int64_t count(std::span<const int64_t> identity);

 private:
  [[nodiscard]] size_t capacity() const { return slots_.size() / stride_; }
  /// The row's slot or else a free one: a count, then the identity.
  int64_t* find(std::span<const int64_t> identity);
  bool grow();

  size_t stride_;
  size_t memory_limit_;
  size_t size_ = 0;
  std::vector<int64_t> slots_;
};

}  // namespace geoshard
