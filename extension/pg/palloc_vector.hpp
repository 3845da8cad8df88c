#pragma once

#include <type_traits>

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

/// A growing array for server-style code: it lives in the current memory context and needs no
/// destructor. Copies share their elements.
template <class T>
class PallocVector {
  static_assert(std::is_trivially_copyable_v<T> && std::is_trivially_destructible_v<T>);

 public:
  T& push_back(T item) SERVER_STYLE {
    if ((size_ & (size_ - 1)) == 0) {
      T* larger = allocate<T>(size_ == 0 ? 1 : 2 * size_);
      for (int i = 0; i < size_; ++i) larger[i] = items_[i];
      items_ = larger;
    }
    return items_[size_++] = item;
  }

  [[nodiscard]] int size() const { return size_; }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  T& operator[](int i) const { return items_[i]; }
  [[nodiscard]] T* begin() const { return items_; }
  [[nodiscard]] T* end() const { return items_ + size_; }

 private:
  T* items_ = nullptr;
  int size_ = 0;
};

}  // namespace geoshard::pg
