#include "extension/core/rtree/part_builder.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree/page.hpp"

namespace geoshard::rtree {
namespace {

/// A row takes 32, in arrays that may be twice as large, and up to 24 more while it is ordered.
constexpr size_t kBytesPerRow = 96;
constexpr size_t kRowsPerPage = size_t{kFanOut} * kFanOut;
constexpr size_t kMostPagesInRun = size_t{1} << 20;
/// They are in no order, so nothing is gained by holding more.
constexpr size_t kEmptiesInRun = kRowsPerPage * kFanOut;

}  // namespace

PartBuilder::PartBuilder(int64_t id, Method method, size_t memory_bytes, PageSink sink)
    : method_(method),
      run_rows_(kRowsPerPage *
                std::clamp<size_t>(memory_bytes / kBytesPerRow / kRowsPerPage, 1, kMostPagesInRun)),
      sink_(std::move(sink)),
      part_{.id = id} {}

void PartBuilder::add(const Box& box, uint64_t vertices, int64_t row_id) {
  const bool is_empty = box.is_empty();
  Pile& pile = is_empty ? empties_ : shapes_;
  pile.boxes.push_back(is_empty ? Box{0, 0, 0, 0} : box);
  pile.rows.push_back({vertices, static_cast<uint64_t>(row_id)});
  if (pile.rows.size() == (is_empty ? kEmptiesInRun : run_rows_)) pack_run(pile);
}

PartBuilder::Orders PartBuilder::arrange(std::span<const Box> boxes) const {
  Orders orders{method_ == Method::kStr ? str_order(boxes) : tgs_order(boxes)};
  std::vector<Box> level;
  while (boxes.size() > kFanOut) {
    std::vector<Box> above((boxes.size() + kFanOut - 1) / kFanOut);
    if (method_ == Method::kStr) {
      for (size_t i = 0; i < boxes.size(); ++i) above[i / kFanOut].add(boxes[orders.back()[i]]);
      orders.push_back(str_order(above));
    } else {
      std::vector<uint32_t>& order = orders.emplace_back(above.size());
      std::iota(order.begin(), order.end(), 0);
    }
    boxes = level = std::move(above);
  }
  return orders;
}

/// Writes all that lies below a node, and returns its entries.
Entries PartBuilder::write_below(Pile& pile, const Orders& orders, size_t level, size_t node) {
  const auto rest = std::span(orders[level]).subspan(node * kFanOut);
  const auto members = rest.first(std::min<size_t>(rest.size(), kFanOut));
  if (level == 0) {
    Entries leaf(members.size());
    std::ranges::transform(members, leaf.begin(), [&](uint32_t row) {
      return Branch{.box = pile.boxes[row],
                    .rows = 1,
                    .vertices = pile.rows[row].vertices,
                    .target = pile.rows[row].id};
    });
    return leaf;
  }
  std::vector<Entries> children(members.size());
  std::ranges::transform(members, children.begin(), [&](uint32_t child) {
    return write_below(pile, orders, level - 1, child);
  });
  return write_page(pile, children);
}

Entries PartBuilder::write_page(Pile& pile, std::span<const Entries> nodes) {
  check_interrupts();
  const uint32_t number = part_.pages++;
  const std::string page = encode_page({part_.id, number}, nodes);
  part_.bytes += sizeof(uint32_t) + page.size();
  sink_(page);

  Entries branches(nodes.size());
  for (uint32_t i = 0; i < nodes.size(); ++i) {
    branches[i] = branch_over(nodes[i], 0, target_of(number, i));
    pile.census.add_node(branches[i].box, nodes[i].size());
  }
  return branches;
}

void PartBuilder::pack_run(Pile& pile) {
  const Orders orders = arrange(pile.boxes);
  const Entries root = write_below(pile, orders, orders.size() - 1, 0);
  pile.runs.push_back(write_page(pile, {&root, 1}).front());
  pile.boxes.clear();
  pile.rows.clear();
}

Branch PartBuilder::finish(Pile& pile) {
  if (!pile.rows.empty()) pack_run(pile);
  return stitch(std::move(pile.runs), [&](auto nodes) { return write_page(pile, nodes); });
}

Part PartBuilder::finish() && {
  part_.root = finish(shapes_);
  part_.empties = finish(empties_);
  part_.census = shapes_.census;
  return part_;
}

}  // namespace geoshard::rtree
