#include "extension/core/rtree_join/row_set.hpp"

#include <utility>

#include "extension/core/bytes.hpp"
#include "extension/core/index/fragment.hpp"

namespace geoshard::rtree_join {
namespace {

constexpr int kWordShift = 6;

uint64_t bit_of(int64_t row_id) { return uint64_t{1} << (row_id & ((1 << kWordShift) - 1)); }

}  // namespace

bool RowSet::add(int64_t row_id) {
  uint64_t& word = words_[row_id >> kWordShift];
  return (std::exchange(word, word | bit_of(row_id)) & bit_of(row_id)) == 0;
}

bool RowSet::contains(int64_t row_id) const {
  const auto word = words_.find(row_id >> kWordShift);
  return word != words_.end() && (word->second & bit_of(row_id)) != 0;
}

std::string RowSet::encode() const {
  std::string out;
  for (const auto& [index, word] : words_) {
    append_value(out, index);
    append_value(out, word);
  }
  return out;
}

RowSet RowSet::decode(std::string_view bytes) {
  RowSet set;
  for (ByteReader reader(bytes, "set of rows"); !reader.at_end();) {
    const auto index = reader.read<int64_t>();
    const auto word = reader.read<uint64_t>();
    if (index < 0 || index >= kRowIdLimit >> kWordShift ||
        !set.words_.emplace(index, word).second) {
      reader.fail("an identity is not valid");
    }
  }
  return set;
}

}  // namespace geoshard::rtree_join
