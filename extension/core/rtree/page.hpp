#pragma once

// The stored form of a part's nodes. A page holds siblings, and fits a block of a table.
//
//   page:    uint32 magic, uint32 version, uint64 checksum of the rest, int64 part, uint32 number,
//            uint8 nodes, a uint8 count of entries for each, eight columns, eight bytes of zero
//   column:  one field of every entry: uint64 least value, uint8 width in bits, and by how much
//            each value exceeds the least, in that many bits
//   bundle:  pages, each after its uint32 size. They travel and are stored in this form.
//
// Neighbours differ in few bits, so a row takes a third of its size in memory, or less.

#include <array>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/error.hpp"
#include "extension/core/rtree/branch.hpp"

namespace geoshard::rtree {

inline constexpr uint32_t kPagesPerBundle = 16;

struct PageId {
  int64_t part = 0;  // Part::id
  uint32_t number = 0;

  friend bool operator==(const PageId&, const PageId&) = default;
};

/// A subtree's target names its node. Children are written first, so their page is an earlier one.
constexpr uint64_t target_of(uint32_t page, uint32_t node) {
  return uint64_t{page} * kFanOut + node;
}
constexpr uint64_t page_of(uint64_t target) { return target / kFanOut; }
constexpr uint32_t node_of(uint64_t target) { return target % kFanOut; }

/// Of at most kFanOut nodes. The entries' `part` is not stored.
std::string encode_page(PageId id, std::span<const Entries> nodes);

/// Checks the magic, the version and the checksum.
PageId identify_page(std::string_view bytes);

/// Gives bytes the checksum that they should have. They must be as long as a page's header.
void seal_page(std::string& bytes);

std::vector<std::string_view> pages_of_bundle(std::string_view bundle);

/// The error for a tree that is not as it was written.
Error damaged_tree(std::string detail);
[[noreturn]] void reject_damaged(PageId id, const char* reason);

/// A page that is ready to be searched.
class Page {
 public:
  /// Throws unless the bytes are a sound page with this id.
  Page(std::string_view bytes, PageId id);

  /// Appends the entries of `parent`, whose node is in this page, that meet the window.
  void children(const Branch& parent, const Box& window, std::vector<Branch>& out) const;

 private:
  struct Node {
    BoxBlock boxes;
    std::array<uint64_t, kFanOut> rows;
    std::array<uint64_t, kFanOut> vertices;
    std::array<uint64_t, kFanOut> targets;
    std::array<uint8_t, kFanOut> heights;
    uint32_t used_slots = 0;  // a bit each
    uint32_t height = 0;
  };

  std::array<Node, kFanOut> nodes_;
  PageId id_;
};

}  // namespace geoshard::rtree
