#include "extension/core/join/identity_table.hpp"

#include <algorithm>
#include <utility>

namespace geoshard {
namespace {

constexpr size_t kFirstCapacity = 64;

}  // namespace

IdentityTable::IdentityTable(size_t parts, size_t memory_limit)
    : stride_(parts + 1), memory_limit_(memory_limit), slots_(kFirstCapacity * stride_) {}

int64_t* IdentityTable::find(std::span<const int64_t> identity) {
  uint64_t hash = 0;
  for (const int64_t part : identity) {
    hash = (hash + static_cast<uint64_t>(part)) * 0x9e3779b97f4a7c15;
    hash ^= hash >> 32;
  }
  for (const size_t mask = capacity() - 1;; ++hash) {
    int64_t* slot = &slots_[(hash & mask) * stride_];
    if (slot[0] == 0 || std::equal(identity.begin(), identity.end(), slot + 1)) return slot;
  }
}

bool IdentityTable::grow() {
  // The old slots and the new are both alive for a moment.
  if (3 * slots_.size() * sizeof(int64_t) > memory_limit_) return false;
  const std::vector<int64_t> old = std::exchange(slots_, std::vector<int64_t>(2 * slots_.size()));
  for (size_t at = 0; at < old.size(); at += stride_) {
    if (old[at] != 0) std::copy_n(&old[at], stride_, find({&old[at + 1], stride_ - 1}));
  }
  return true;
}

int64_t IdentityTable::count(std::span<const int64_t> identity) {
  int64_t* slot = find(identity);
  if (slot[0] == 0) {
    if (size_ >= capacity() / 4 * 3) {
      if (!grow()) return 0;
      slot = find(identity);
    }
    std::copy(identity.begin(), identity.end(), slot + 1);
    ++size_;
  }
  return ++slot[0];
}

}  // namespace geoshard
