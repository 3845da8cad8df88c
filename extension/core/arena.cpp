#include "extension/core/arena.hpp"

#include <sys/mman.h>

#include <bit>
#include <cstdlib>
#include <new>

namespace geoshard {
namespace {

constexpr size_t kSmallestBlock = size_t{32} << 10;
constexpr size_t kHugePage = size_t{2} << 20;

}  // namespace

void Arena::Free::operator()(char* memory) const { std::free(memory); }

Arena::Block Arena::make_block(size_t size) {
  void* memory = nullptr;
  if (posix_memalign(&memory, size >= kHugePage ? kHugePage : kMaxAlignment, size) != 0) {
    throw std::bad_alloc();
  }
#ifdef MADV_HUGEPAGE
  // Faulting small pages in costs more than filling them.
  if (size >= kHugePage) madvise(memory, size & ~(kHugePage - 1), MADV_HUGEPAGE);
#endif
  return {std::unique_ptr<char, Free>(static_cast<char*>(memory)), size};
}

char* Arena::allocate_in_new_block(size_t size) {
  const size_t next_size =
      blocks_in_use_ < blocks_.size()
          ? blocks_[blocks_in_use_].size
          : std::clamp(std::bit_floor(memory_bytes_ / 3), kSmallestBlock, kHugePage);
  if (size > next_size / 4) {
    large_objects_.push_back(make_block(size));
    memory_bytes_ += size;
    return large_objects_.back().memory.get();
  }
  if (blocks_in_use_ == blocks_.size()) {
    blocks_.push_back(make_block(next_size));
    memory_bytes_ += next_size;
  }
  current_ = blocks_[blocks_in_use_++].memory.get();
  capacity_ = next_size;
  used_ = size;
  return current_;
}

void Arena::reset() {
  large_objects_.clear();
  blocks_.resize(blocks_in_use_);
  memory_bytes_ = 0;
  for (const Block& block : blocks_) memory_bytes_ += block.size;
  blocks_in_use_ = used_ = capacity_ = 0;
}

}  // namespace geoshard
