#include "extension/core/placement/key_space.hpp"

#include <algorithm>
#include <utility>

#include "extension/core/bytes.hpp"

namespace geoshard {
namespace {

constexpr uint8_t kFormatVersion = 1;

// A strip's key is the strip's number, the row, and as much of the column as is left room for.
constexpr int kColumnBits = 24;
constexpr int kStripShift = kMaxHilbertOrder + kColumnBits;

}  // namespace

KeySpace::KeySpace(const Box& domain, std::vector<int64_t> strips) : KeySpace(domain) {
  strips_ = std::move(strips);
}

int64_t KeySpace::sweep_key(const Box& box) const {
  return int64_t{curve_.column(box.centre_x())} << kMaxHilbertOrder | curve_.row(box.centre_y());
}

int64_t KeySpace::strip_key(const Box& box) const {
  const auto second = strips_.begin() + 1;
  const int64_t strip = std::upper_bound(second, strips_.end(), sweep_key(box)) - second;
  return strip << kStripShift | int64_t{curve_.row(box.centre_y())} << kColumnBits |
         curve_.column(box.centre_x()) >> (kMaxHilbertOrder - kColumnBits);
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
