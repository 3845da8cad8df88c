#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/hilbert.hpp"

namespace geoshard {

/// How a row's box becomes its key. It is fixed when the table is distributed.
class KeySpace {
 public:
  static constexpr size_t kMostStrips = 128;

  KeySpace() : KeySpace(Box{0, 0, 0, 0}) {}
  /// Keys follow the Hilbert curve over `domain`.
  explicit KeySpace(const Box& domain) : domain_(domain), curve_(domain, kMaxHilbertOrder) {}
  /// Keys run up one vertical strip after another. `strips` holds the least sweep_key of each.
  KeySpace(const Box& domain, std::vector<int64_t> strips);

  /// Zero for the empty box.
  [[nodiscard]] int64_t key(const Box& box) const {
    return strips_.empty() ? static_cast<int64_t>(curve_.key(box)) : strip_key(box);
  }
  /// Orders centres from left to right, and upwards on one vertical line.
  [[nodiscard]] int64_t sweep_key(const Box& box) const;
  /// The least key, from `from` on, that a point of the box may have. The empty box has its own.
  [[nodiscard]] std::optional<int64_t> next_key(const Box& box, int64_t from) const;
  /// Keys are below this.
  [[nodiscard]] int64_t limit() const;
  [[nodiscard]] const Box& domain() const { return domain_; }

  /// This is a stored format.
  [[nodiscard]] std::string encode() const;
  static KeySpace decode(std::string_view bytes);

 private:
  [[nodiscard]] int64_t strip_key(const Box& box) const;

  Box domain_;
  HilbertCurve curve_;
  std::vector<int64_t> strips_;
};

}  // namespace geoshard
