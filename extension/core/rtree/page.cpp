#include "extension/core/rtree/page.hpp"

#include <algorithm>
#include <bit>
#include <numeric>

#include "extension/core/bytes.hpp"
#include "extension/core/rtree/float_order.hpp"

namespace geoshard::rtree {
namespace {

constexpr const char* kPageFormat = "R-tree page";
constexpr const char* kDataCorrupted = "XX001";
constexpr uint32_t kPageMagic = 0x54525347;  // "GSRT"
constexpr uint32_t kPageVersion = 1;
constexpr size_t kChecksumAt = 8;
constexpr size_t kCheckedFrom = 16;
constexpr size_t kWord = sizeof(uint64_t);
constexpr uint32_t kMostHeight = 64;
/// A wider value might not lie within one word, so it gets a word to itself.
constexpr unsigned kWidestPacked = 56;

enum Field : uint8_t { kX, kY, kWidth, kTallness, kHeight, kRows, kVertices, kTarget, kFields };

using Column = std::array<uint64_t, size_t{kFanOut} * kFanOut>;

/// Each step can be undone, so a change within one word is always found.
uint64_t checksum(std::string_view bytes) {
  uint64_t sum = bytes.size();
  const auto mix = [&](uint64_t word) { sum = std::rotl((sum ^ word) * 0x9e3779b97f4a7c15, 29); };
  for (; bytes.size() >= kWord; bytes.remove_prefix(kWord)) mix(load<uint64_t>(bytes.data()));
  for (const char byte : bytes) mix(static_cast<uint8_t>(byte));
  return sum;
}

/// A column's bits run from the low end of each byte to the high, on any machine.
uint64_t little_endian(uint64_t word) {
  return std::endian::native == std::endian::little ? word : __builtin_bswap64(word);
}

void append_column(std::string& out, std::span<const uint64_t> values) {
  const uint64_t least = std::ranges::min(values);
  unsigned width = std::bit_width(std::ranges::max(values) - least);
  if (width > kWidestPacked) width = 64;
  append_value(out, least);
  append_value(out, static_cast<uint8_t>(width));
  if (width == 0) return;

  const size_t end = out.size() + (values.size() * width + 7) / 8;
  size_t bit = out.size() * 8;
  out.resize(end + kWord);
  char* bytes = out.data();
  uint64_t unfinished_byte = 0;
  for (const uint64_t value : values) {
    const uint64_t word = unfinished_byte | (value - least) << bit % 8;
    const uint64_t stored = little_endian(word);
    std::memcpy(bytes + bit / 8, &stored, kWord);
    unfinished_byte = width == 64 ? 0 : word >> (bit % 8 + width) / 8 * 8;
    bit += width;
  }
  out.resize(end);
}

void read_column(ByteReader& reader, std::span<uint64_t> values) {
  const auto least = reader.read<uint64_t>();
  const unsigned width = reader.read<uint8_t>();
  if (width > kWidestPacked && width != 64) reader.fail("a column has an impossible width");
  const char* bytes = reader.take((values.size() * width + 7) / 8).data();
  if (reader.rest().size() < kWord) reader.fail("it ends too early");
  const uint64_t mask = width == 64 ? UINT64_MAX : (uint64_t{1} << width) - 1;
  size_t bit = 0;
  for (uint64_t& value : values) {
    value = least + (little_endian(load<uint64_t>(bytes + bit / 8)) >> bit % 8 & mask);
    bit += width;
  }
}

PageId read_page_header(ByteReader& reader) {
  if (reader.read<uint32_t>() != kPageMagic) reader.fail("its magic number is wrong");
  if (reader.read<uint32_t>() != kPageVersion) reader.fail("its version is unknown");
  const auto expected = reader.read<uint64_t>();
  const uint64_t actual = checksum(reader.rest());
  const PageId id{reader.read<int64_t>(), reader.read<uint32_t>()};
  if (actual != expected) reject_damaged(id, "has a wrong checksum");
  return id;
}

}  // namespace

std::string encode_page(PageId id, std::span<const Entries> nodes) {
  std::string out;
  out.reserve(sizeof(Column) * 2);
  append_value(out, kPageMagic);
  append_value(out, kPageVersion);
  append_value(out, uint64_t{0});
  append_value(out, id.part);
  append_value(out, id.number);
  append_value(out, static_cast<uint8_t>(nodes.size()));

  std::array<Column, kFields> columns;
  size_t count = 0;
  for (const Entries& node : nodes) {
    append_value(out, static_cast<uint8_t>(node.size()));
    for (const Branch& entry : node) {
      const uint32_t x = rank_of(entry.box.xmin);
      const uint32_t y = rank_of(entry.box.ymin);
      columns[kX][count] = x;
      columns[kY][count] = y;
      columns[kWidth][count] = rank_of(entry.box.xmax) - x;
      columns[kTallness][count] = rank_of(entry.box.ymax) - y;
      columns[kHeight][count] = entry.height;
      columns[kRows][count] = entry.rows;
      columns[kVertices][count] = entry.vertices;
      columns[kTarget][count++] = entry.target;
    }
  }
  for (const Column& column : columns) append_column(out, {column.data(), count});
  append_value(out, uint64_t{0});
  seal_page(out);
  return out;
}

PageId identify_page(std::string_view bytes) {
  ByteReader reader(bytes, kPageFormat);
  return read_page_header(reader);
}

void seal_page(std::string& bytes) {
  const uint64_t sum = checksum(std::string_view(bytes).substr(kCheckedFrom));
  std::memcpy(&bytes[kChecksumAt], &sum, sizeof sum);
}

std::vector<std::string_view> pages_of_bundle(std::string_view bundle) {
  std::vector<std::string_view> pages;
  for (ByteReader reader(bundle, "bundle of R-tree pages"); !reader.at_end();) {
    pages.push_back(reader.read_string());
  }
  return pages;
}

Error damaged_tree(std::string detail) {
  return Error(kDataCorrupted, "an R-tree is damaged")
      .with_detail(std::move(detail))
      .with_hint("Call geoshard.drop_rtree, and then geoshard.build_rtree.");
}

void reject_damaged(PageId id, const char* reason) {
  throw damaged_tree("Page " + std::to_string(id.number) + " of part " + std::to_string(id.part) +
                     " " + reason + ".");
}

Page::Page(std::string_view bytes, PageId id) : id_(id) {
  ByteReader reader(bytes, kPageFormat);
  if (read_page_header(reader) != id) reject_damaged(id, "is not the one that was asked for");
  const std::string_view sizes = reader.take(reader.read<uint8_t>());
  const auto is_possible = [](size_t size) { return size >= 1 && size <= kFanOut; };
  if (!is_possible(sizes.size()) || !std::ranges::all_of(sizes, is_possible)) {
    reject_damaged(id, "has an impossible size");
  }
  const size_t count = std::accumulate(sizes.begin(), sizes.end(), size_t{0});
  std::array<Column, kFields> columns;
  for (Column& column : columns) read_column(reader, {column.data(), count});
  reader.take(kWord);
  reader.expect_end();

  size_t at = 0;
  for (size_t index = 0; index < sizes.size(); ++index) {
    Node& node = nodes_[index];
    const auto size = static_cast<uint8_t>(sizes[index]);
    node.used_slots = (1U << size) - 1;
    for (uint32_t slot = 0; slot < size; ++slot, ++at) {
      const Box box{float_of_rank(columns[kX][at]), float_of_rank(columns[kY][at]),
                    float_of_rank(columns[kX][at] + columns[kWidth][at]),
                    float_of_rank(columns[kY][at] + columns[kTallness][at])};
      const uint64_t height = columns[kHeight][at];
      if (box.is_empty() || !Box::everything().contains(box) || height >= kMostHeight ||
          (height > 0 && page_of(columns[kTarget][at]) >= id.number)) {
        reject_damaged(id, "has an impossible entry");
      }
      node.boxes.set(slot, box);
      node.rows[slot] = columns[kRows][at];
      node.vertices[slot] = columns[kVertices][at];
      node.targets[slot] = columns[kTarget][at];
      node.heights[slot] = static_cast<uint8_t>(height);
      node.height = std::max(node.height, static_cast<uint32_t>(height) + 1);
    }
  }
}

void Page::children(const Branch& parent, const Box& window, std::vector<Branch>& out) const {
  const Node& node = nodes_[node_of(parent.target)];
  if (node.height != parent.height) reject_damaged(id_, "lacks a node");
  for (uint32_t mask = node.boxes.meeting(window) & node.used_slots; mask != 0;) {
    const uint32_t slot = pop_slot(mask);
    out.push_back({node.boxes.get(slot), node.heights[slot], parent.part, node.rows[slot],
                   node.vertices[slot], node.targets[slot]});
  }
}

}  // namespace geoshard::rtree
