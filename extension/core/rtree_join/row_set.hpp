#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <unordered_map>

namespace geoshard::rtree_join {

/// Identities of rows, as the words of a bitmap that are not zero. A table's identities are dense,
/// so this never takes more than a few bits for each row of the table.
class RowSet {
 public:
  /// Returns whether it is new.
  bool add(int64_t row_id);
  [[nodiscard]] bool contains(int64_t row_id) const;

  [[nodiscard]] std::string encode() const;
  static RowSet decode(std::string_view bytes);

 private:
  std::unordered_map<int64_t, uint64_t> words_;
};

}  // namespace geoshard::rtree_join
