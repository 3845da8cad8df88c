#pragma once

#include <functional>
#include <span>
#include <string_view>
#include <vector>

#include "extension/core/rtree/packing.hpp"
#include "extension/core/rtree/part.hpp"

namespace geoshard::rtree {

/// Packs one fragment's rows. Those that do not fit in memory together are packed in runs, whose
/// subtrees are stitched; that costs little if neighbours are added one after another.
class PartBuilder {
 public:
  /// Is given the pages in the order of their numbers, from zero.
  using PageSink = std::function<void(std::string_view page)>;

  PartBuilder(int64_t id, Method method, size_t memory_bytes, PageSink sink);

  /// A row whose box is empty goes among the empties.
  void add(const Box& box, uint64_t vertices, int64_t row_id);
  Part finish() &&;

 private:
  struct Row {
    uint64_t vertices;
    uint64_t id;
  };

  /// One of the part's two trees.
  struct Pile {
    std::vector<Box> boxes;
    std::vector<Row> rows;
    std::vector<Branch> runs;
    Census census;
  };

  /// For each level from the rows up, the order of its entries.
  using Orders = std::vector<std::vector<uint32_t>>;

  [[nodiscard]] Orders arrange(std::span<const Box> boxes) const;
  Entries write_below(Pile& pile, const Orders& orders, size_t level, size_t node);
  Entries write_page(Pile& pile, std::span<const Entries> nodes);
  void pack_run(Pile& pile);
  Branch finish(Pile& pile);

  Method method_;
  size_t run_rows_;
  PageSink sink_;
  Pile shapes_;
  Pile empties_;
  Part part_;
};

}  // namespace geoshard::rtree
