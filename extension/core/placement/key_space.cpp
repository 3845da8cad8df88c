#include "extension/core/placement/key_space.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <utility>

#include "extension/core/bytes.hpp"

namespace geoshard {
namespace {

constexpr uint8_t kFormatVersion = 1;

// A strip's key is the strip's number, the row, and as much of the column as is left room for.
constexpr int kColumnBits = 24;
constexpr int kStripShift = kMaxHilbertOrder + kColumnBits;

/// Columns and rows of the finest grid, the last ones included.
struct GridBox {
  uint32_t left;
  uint32_t bottom;
  uint32_t right;
  uint32_t top;
};

/// A square of the quadtree with a side of 2^level, whose keys follow each other from `first`.
struct Square {
  int64_t first;
  uint32_t left;
  uint32_t bottom;

  static Square around(uint32_t column, uint32_t row, int level) {
    const uint64_t key = hilbert_index(column, row, kMaxHilbertOrder) >> 2 * level << 2 * level;
    return {static_cast<int64_t>(key), column >> level << level, row >> level << level};
  }
};

std::optional<int64_t> next_on_curve(const GridBox& box, int64_t from, const Square& square,
                                     int level) {
  const uint32_t right = square.left + ((1U << level) - 1);
  const uint32_t top = square.bottom + ((1U << level) - 1);
  if (square.first + (int64_t{1} << 2 * level) <= from || right < box.left || top < box.bottom ||
      square.left > box.right || square.bottom > box.top) {
    return std::nullopt;
  }
  if (box.left <= square.left && right <= box.right && box.bottom <= square.bottom &&
      top <= box.top) {
    return std::max(from, square.first);
  }
  const int below = level - 1;
  std::array<Square, 4> quarters{};
  for (uint32_t i = 0; i < quarters.size(); ++i) {
    const Square quarter =
        Square::around(square.left | (i & 1) << below, square.bottom | (i >> 1) << below, below);
    quarters[quarter.first >> 2 * below & 3] = quarter;
  }
  for (const Square& quarter : quarters) {
    if (const auto key = next_on_curve(box, from, quarter, below)) return key;
  }
  return std::nullopt;
}

int64_t sweep_key_of(uint32_t column, uint32_t row) {
  return int64_t{column} << kMaxHilbertOrder | row;
}

int64_t strip_of(const std::vector<int64_t>& strips, uint32_t column, uint32_t row) {
  const auto second = strips.begin() + 1;
  return std::upper_bound(second, strips.end(), sweep_key_of(column, row)) - second;
}

int64_t key_in_strip(int64_t strip, uint32_t column, uint32_t row) {
  return strip << kStripShift | int64_t{row} << kColumnBits |
         column >> (kMaxHilbertOrder - kColumnBits);
}

std::optional<int64_t> next_in_strips(const GridBox& box, int64_t from,
                                      const std::vector<int64_t>& strips) {
  const int64_t last = strip_of(strips, box.right, box.top);
  for (int64_t strip = strip_of(strips, box.left, box.bottom); strip <= last; ++strip) {
    if (key_in_strip(strip, box.right, box.top) < from) continue;
    const int64_t key = std::max(from, key_in_strip(strip, box.left, box.bottom));
    const auto row = static_cast<uint32_t>((key - (strip << kStripShift)) >> kColumnBits);
    if (key > key_in_strip(strip, box.right, row)) return key_in_strip(strip, box.left, row + 1);
    return std::max(key, key_in_strip(strip, box.left, row));
  }
  return std::nullopt;
}

}  // namespace

KeySpace::KeySpace(const Box& domain, std::vector<int64_t> strips) : KeySpace(domain) {
  strips_ = std::move(strips);
}

int64_t KeySpace::sweep_key(const Box& box) const {
  return sweep_key_of(curve_.column(box.centre_x()), curve_.row(box.centre_y()));
}

int64_t KeySpace::strip_key(const Box& box) const {
  const uint32_t column = curve_.column(box.centre_x());
  const uint32_t row = curve_.row(box.centre_y());
  return key_in_strip(strip_of(strips_, column, row), column, row);
}

std::optional<int64_t> KeySpace::next_key(const Box& box, int64_t from) const {
  if (box.is_empty()) return key(box) >= from ? std::optional(key(box)) : std::nullopt;
  const GridBox grid{curve_.column(box.xmin), curve_.row(box.ymin), curve_.column(box.xmax),
                     curve_.row(box.ymax)};
  if (!strips_.empty()) return next_in_strips(grid, from, strips_);
  const int level =
      static_cast<int>(std::bit_width((grid.left ^ grid.right) | (grid.bottom ^ grid.top)));
  return next_on_curve(grid, from, Square::around(grid.left, grid.bottom, level), level);
}

int64_t KeySpace::limit() const {
  if (strips_.empty()) return int64_t{1} << 2 * kMaxHilbertOrder;
  return static_cast<int64_t>(strips_.size()) << kStripShift;
}

std::string KeySpace::encode() const {
  std::string out;
  append_value(out, kFormatVersion);
  append_value(out, domain_);
  append_value(out, static_cast<uint32_t>(strips_.size()));
  for (const int64_t strip : strips_) append_value(out, strip);
  return out;
}

KeySpace KeySpace::decode(std::string_view bytes) {
  ByteReader reader(bytes, "key space");
  if (reader.read<uint8_t>() != kFormatVersion) reader.fail("unknown version");
  const auto domain = reader.read<Box>();
  std::vector<int64_t> strips(reader.read_count(sizeof(int64_t)));
  if (strips.size() > kMostStrips) reader.fail("it has too many strips");
  for (int64_t& strip : strips) strip = reader.read<int64_t>();
  reader.expect_end();
  return {domain, std::move(strips)};
}

}  // namespace geoshard
