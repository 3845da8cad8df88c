#include "extension/core/rtree/tree.hpp"

#include <algorithm>
#include <iterator>
#include <utility>

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree/packing.hpp"

namespace geoshard::rtree {

Tree::Tree(std::vector<Part> parts, PageSource source, size_t cache_bytes)
    : parts_(std::move(parts)),
      source_(std::move(source)),
      most_cached_(std::max<size_t>(cache_bytes / sizeof(Page), kFanOut)) {
  for (const Part& part : parts_) census_.add(part.census);
  root_ = stitch_parts(&Part::root, census_);
  Census uncounted;
  empties_ = stitch_parts(&Part::empties, uncounted);
}

Branch Tree::stitch_parts(Branch Part::*root, Census& census) {
  std::vector<Branch> roots;
  for (uint32_t i = 0; i < parts_.size(); ++i) roots.emplace_back(parts_[i].*root).part = i;
  return stitch(std::move(roots), [&](std::span<const Entries> nodes) {
    Entries branches;
    for (const Entries& node : nodes) {
      branches.push_back(branch_over(node, kSeveralParts, top_.size()));
      census.add_node(branches.back().box, node.size());
      top_.push_back(node);
    }
    return branches;
  });
}

void Tree::children(Branch parent, const Box& window, std::vector<Branch>& out) {
  if (parent.box.is_empty()) return;
  ++accesses_;
  if (parent.part == kSeveralParts) {
    std::ranges::copy_if(top_.at(parent.target), std::back_inserter(out),
                         [&](const Branch& entry) { return entry.box.meets(window); });
  } else {
    page(parent.part, page_of(parent.target)).children(parent, window, out);
  }
}

void Tree::search(const Branch& top, const Box& window,
                  const std::function<void(const Branch&)>& visit) {
  if (!top.box.meets(window)) return;
  for (std::vector<Branch> pending{top}; !pending.empty();) {
    const Branch next = pending.back();
    pending.pop_back();
    if (next.is_row()) {
      visit(next);
    } else {
      check_interrupts();
      children(next, window, pending);
    }
  }
}

const Page& Tree::page(uint32_t part, uint64_t number) {
  const uint64_t key = number << 32 | part;
  if (const auto found = cache_.find(key); found != cache_.end()) {
    found->second.was_used = true;
    return *found->second.page;
  }
  const PageId id{parts_.at(part).id, static_cast<uint32_t>(number)};
  const std::string bytes = source_(parts_[part], id.number);
  if (bytes.empty()) reject_damaged(id, "is missing");
  auto read = std::make_unique<const Page>(bytes, id);
  if (cache_.size() >= most_cached_) sweep_cache();
  return *cache_.emplace(key, CachedPage{std::move(read)}).first->second.page;
}

/// Frees a quarter of the cache, sparing if it can the pages that were used since the last time.
void Tree::sweep_cache() {
  const size_t goal = most_cached_ - most_cached_ / 4;
  while (cache_.size() > goal) {
    for (auto entry = cache_.begin(); entry != cache_.end();) {
      const bool stays = std::exchange(entry->second.was_used, false) || cache_.size() <= goal;
      entry = stays ? std::next(entry) : cache_.erase(entry);
    }
  }
}

}  // namespace geoshard::rtree
