#include "extension/core/join/tasks.hpp"

#include <map>

#include "extension/core/interrupt.hpp"

namespace geoshard {
namespace {

/// The covers of some fragments in one tree, which remembers the boxes that were found.
class CoverTree {
 public:
  /// Every search lies within `bounds`.
  CoverTree(std::span<const Fragment> fragments, bool on_sphere, const Box& bounds) {
    std::vector<Box> parts;
    for (size_t i = 0; i < fragments.size(); ++i) {
      first_boxes_.push_back(found_.size());
      for (const Box& box : fragments[i].cover.boxes) {
        for (const Box& part : footprint(box, on_sphere)) {
          if (!part.meets(bounds)) continue;
          parts.push_back(part);
          origins_.push_back({i, found_.size()});
        }
        found_.push_back(false);
      }
    }
    tree_ = BoxTree(parts);
  }

  /// Grows, for each fragment that the window meets, the extent where it does.
  bool search(const Box& window, std::map<size_t, Box>& extents) {
    bool any = false;
    tree_.search(window, [&](uint32_t part, const Box& box) {
      found_[origins_[part].box] = any = true;
      extents[origins_[part].fragment].add(box.intersection(window));
      return true;
    });
    return any;
  }

  [[nodiscard]] bool was_found(size_t fragment, size_t box) const {
    return found_[first_boxes_[fragment] + box];
  }

 private:
  struct Origin {
    size_t fragment;
    size_t box;
  };

  BoxTree tree_;
  std::vector<Origin> origins_;
  std::vector<size_t> first_boxes_;
  std::vector<bool> found_;
};

}  // namespace

CandidateTasks candidate_tasks(std::span<const Fragment> left, std::span<const Fragment> right,
                               const Reach& reach) {
  CandidateTasks found{.region = {.on_sphere = reach.on_sphere}};
  std::vector<Region> regions;
  Box bounds;
  for (const Fragment& fragment : left) {
    check_interrupts();
    regions.push_back(Region::around(fragment.cover, reach));
    for (const Box& window : regions.back().boxes) bounds.add(window);
  }
  CoverTree tree(right, reach.on_sphere, bounds);
  for (size_t own = 0; own < left.size(); ++own) {
    check_interrupts();
    const Fragment& fragment = left[own];
    const Region& around = regions[own];
    std::map<size_t, Box> extents;
    for (const Box& window : around.boxes) {
      if (tree.search(window, extents)) found.region.boxes.push_back(window);
    }
    found.region.has_empty |= around.has_empty;
    for (size_t i = 0; around.has_empty && i < right.size(); ++i) {
      if (right[i].cover.has_empty) extents.try_emplace(i);
    }
    for (const auto& [i, extent] : extents) {
      found.tasks.push_back({fragment.id, right[i].id, extent, fragment.node});
    }
  }

  for (size_t i = 0; i < right.size(); ++i) {
    const Cover& whole = right[i].cover;
    Cover narrowed{.srid = whole.srid, .has_empty = whole.has_empty && found.region.has_empty};
    for (size_t box = 0; box < whole.boxes.size(); ++box) {
      if (tree.was_found(i, box)) narrowed.boxes.push_back(whole.boxes[box]);
    }
    if (!narrowed.is_blank()) found.right.push_back(right[i].with_cover(std::move(narrowed)));
  }
  return found;
}

}  // namespace geoshard
