#include "extension/core/rtree/part.hpp"

#include <cmath>

#include "extension/core/bytes.hpp"
#include "extension/core/rtree/page.hpp"

namespace geoshard::rtree {
namespace {

constexpr const char* kPartsFormat = "description of an R-tree";
constexpr uint32_t kPartsVersion = 1;

// It is written as it lies in memory, so it must have no padding.
static_assert(sizeof(Branch) == 48 && sizeof(Census) == 40 && sizeof(Part) == 160);

bool is_possible_root(const Branch& root, const Part& part) {
  if (root.is_row()) return false;
  if (root.box == Box{}) return root.rows == 0;
  return !root.box.is_empty() && Box::everything().contains(root.box) &&
         page_of(root.target) < part.pages && root.height <= part.pages;
}

}  // namespace

void Census::add_node(const Box& box, size_t its_entries) {
  add({1, its_entries, box.area(), box.width(), box.height()});
}

void Census::add(const Census& other) {
  nodes += other.nodes;
  entries += other.entries;
  area += other.area;
  width += other.width;
  height += other.height;
}

double Census::fill() const {
  return nodes == 0 ? 0 : static_cast<double>(entries) / static_cast<double>(nodes * kFanOut);
}

double Census::predicted_accesses(const Box& extent, double window_share) const {
  const auto count = static_cast<double>(nodes);
  const double side = std::sqrt(window_share);
  // Where the extent is flat, every window meets every node in that direction.
  if (extent.area() == 0) {
    const double length = extent.width() + extent.height();
    return length > 0 ? (width + height) / length + count * window_share : count;
  }
  return area / extent.area() + side * (width / extent.width() + height / extent.height()) +
         count * window_share;
}

std::string encode_parts(std::span<const Part> parts) {
  std::string out;
  append_value(out, kPartsVersion);
  append_value(out, static_cast<uint32_t>(parts.size()));
  for (const Part& part : parts) append_value(out, part);
  return out;
}

std::vector<Part> decode_parts(std::string_view bytes) {
  ByteReader reader(bytes, kPartsFormat);
  if (reader.read<uint32_t>() != kPartsVersion) reader.fail("its version is unknown");
  std::vector<Part> parts(reader.read_count(sizeof(Part)));
  for (Part& part : parts) {
    part = reader.read<Part>();
    if (!is_possible_root(part.root, part) || !is_possible_root(part.empties, part)) {
      reader.fail("a part has an impossible root");
    }
  }
  reader.expect_end();
  return parts;
}

Part decode_part(std::string_view bytes) {
  const std::vector<Part> parts = decode_parts(bytes);
  if (parts.size() != 1) ByteReader(bytes, kPartsFormat).fail("it is not of one part");
  return parts.front();
}

}  // namespace geoshard::rtree
