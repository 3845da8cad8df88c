#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <vector>

namespace geoshard {

/// Memory for many objects that need no destructor and die together.
class Arena {
 public:
  static constexpr size_t kMaxAlignment = 64;

  /// Not initialised.
  char* allocate(size_t size, size_t alignment = 8) {
    const size_t start = (used_ + alignment - 1) & ~(alignment - 1);
    if (start + size > capacity_) return allocate_in_new_block(size);
    used_ = start + size;
    return current_ + start;
  }

  template <class T>
  requires std::is_trivially_destructible_v<T> T* make_array(size_t count) {
    T* first = reinterpret_cast<T*>(allocate(count * sizeof(T), alignof(T)));
    std::uninitialized_default_construct_n(first, count);
    return first;
  }

  template <class T, class... Arguments>
  requires std::is_trivially_destructible_v<T> T* make(Arguments&&... arguments) {
    return new (allocate(sizeof(T), alignof(T))) T(std::forward<Arguments>(arguments)...);
  }

  /// Ends the life of every object. Blocks are kept for the next round, which spares page faults.
  void reset();

  [[nodiscard]] size_t memory_bytes() const { return memory_bytes_; }

 private:
  struct Free {
    void operator()(char* memory) const;
  };
  struct Block {
    std::unique_ptr<char, Free> memory;
    size_t size;
  };

  static Block make_block(size_t size);
  char* allocate_in_new_block(size_t size);

  std::vector<Block> blocks_;
  std::vector<Block> large_objects_;
  size_t blocks_in_use_ = 0;
  char* current_ = nullptr;
  size_t used_ = 0;
  size_t capacity_ = 0;
  size_t memory_bytes_ = 0;
};

}  // namespace geoshard
