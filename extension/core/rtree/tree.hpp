#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <unordered_map>
#include <vector>

#include "extension/core/rtree/page.hpp"
#include "extension/core/rtree/part.hpp"

namespace geoshard::rtree {

/// One R-tree over the parts of a table. Pages are read on demand, into a cache of bounded size.
class Tree {
 public:
  /// Gives the bytes of a page, or none if it is missing.
  using PageSource = std::function<std::string(const Part& part, uint32_t page)>;

  /// Stitches the parts, and reads no page.
  Tree(std::vector<Part> parts, PageSource source, size_t cache_bytes);

  /// Never a row. The same on every node, given the same parts.
  [[nodiscard]] Branch root() const { return root_; }
  /// A second tree, of the rows that are not NULL but have no box (EMPTY). Each has the box
  /// (0, 0, 0, 0), so that a traversal pairs them all, as ST_Equals needs.
  [[nodiscard]] Branch empties() const { return empties_; }

  /// Appends the entries of a node that meet `window`. `parent` may refer to an element of `out`.
  void children(Branch parent, const Box& window, std::vector<Branch>& out);

  /// Calls visit(row) for each row under `top` that meets the window.
  void search(const Branch& top, const Box& window,
              const std::function<void(const Branch&)>& visit);

  /// The nodes that have been opened.
  [[nodiscard]] uint64_t accesses() const { return accesses_; }

  [[nodiscard]] std::span<const Part> parts() const { return parts_; }
  /// Of all nodes under root().
  [[nodiscard]] const Census& census() const { return census_; }

 private:
  struct CachedPage {
    std::unique_ptr<const Page> page;
    bool was_used = false;  // since the last sweep
  };

  Branch stitch_parts(Branch Part::*root, Census& census);
  const Page& page(uint32_t part, uint64_t number);
  void sweep_cache();

  std::vector<Part> parts_;
  PageSource source_;
  std::vector<Entries> top_;  // the nodes above the parts, by target
  Census census_;
  Branch root_;
  Branch empties_;

  std::unordered_map<uint64_t, CachedPage> cache_;
  size_t most_cached_;
  uint64_t accesses_ = 0;
};

}  // namespace geoshard::rtree
