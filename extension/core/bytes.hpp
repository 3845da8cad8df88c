#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <type_traits>

#include "extension/core/error.hpp"

namespace geoshard {

/// Reads a value from memory of any alignment.
template <class T>
requires std::is_trivially_copyable_v<T> T load(const char* source) {
  T value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

/// Our formats are in native byte order; add_node refuses a node of another architecture.
template <class T>
requires std::is_trivially_copyable_v<T>
void append_value(std::string& out, const T& value) {
  out.append(reinterpret_cast<const char*>(&value), sizeof value);
}

inline void append_string(std::string& out, std::string_view text) {
  append_value(out, static_cast<uint32_t>(text.size()));
  out.append(text);
}

/// A cursor over untrusted bytes. Every parser of a binary format reads through one.
class ByteReader {
 public:
  /// `format` names the thing being read, for errors.
  ByteReader(std::string_view bytes, const char* format) : rest_(bytes), format_(format) {}

  std::string_view take(size_t size) {
    if (size > rest_.size()) fail("it ends too early");
    const std::string_view taken(rest_.data(), size);
    rest_.remove_prefix(size);
    return taken;
  }

  template <class T>
  T read() {
    return load<T>(take(sizeof(T)).data());
  }

  std::string_view read_string() { return take(read<uint32_t>()); }

  /// Reads a count of items of at least `item_size` bytes, so it is safe to reserve room for it.
  uint32_t read_count(size_t item_size) {
    const auto count = read<uint32_t>();
    if (count > rest_.size() / item_size) fail("a count exceeds its size");
    return count;
  }

  [[nodiscard]] std::string_view rest() const { return rest_; }
  [[nodiscard]] bool at_end() const { return rest_.empty(); }

  void expect_end() const {
    if (!at_end()) fail("bytes follow its end");
  }

  [[noreturn]] void fail(const char* reason) const {
    throw Error(sqlstate::kInvalidBinaryRepresentation,
                std::string("invalid ") + format_ + ": " + reason)
        .with_hint("Check that the proxy and all nodes run the same version of geoshard.");
  }

 private:
  std::string_view rest_;
  const char* format_;
};

}  // namespace geoshard
