#include "extension/core/rtree_join/traversal.hpp"

#include "extension/core/interrupt.hpp"

namespace geoshard::rtree_join {
namespace {

constexpr size_t kLongestList = 256;
constexpr size_t kCandidatesAtOnce = 1024;
/// A partner that is much smaller than the anchor node may concern none of its children.
constexpr double kSmallestToOpen = 0.25;

}  // namespace

void Traversal::run(const rtree::Branch& anchor, const rtree::Branch& partner) {
  if (anchor.rows == 0 || partner.rows == 0) return;
  const SphereBounds near = reach_.around(anchor.box);
  const SphereBounds there = footprint(partner.box, reach_.on_sphere);
  if (!near.meets(there)) return;
  partners_.assign(1, {partner, there});
  visit(anchor, near, 0);
  flush();
}

void Traversal::visit(const rtree::Branch& anchor, const SphereBounds& near, size_t first) {
  if (anchor.is_row()) return visit_row(anchor, near, first);
  check_interrupts();
  open_large_partners(near, first);
  const size_t end = partners_.size();
  if (end == first) return;

  const size_t first_child = children_.size();
  anchor_.children(anchor, window_of_partners(first), children_);
  for (size_t i = first_child; i < children_.size(); ++i) {
    const rtree::Branch child = children_[i];
    const SphereBounds near_child = reach_.around(child.box);
    for (size_t j = first; j < end; ++j) {
      if (near_child.meets(partners_[j].footprint)) partners_.push_back(partners_[j]);
    }
    if (partners_.size() > end) visit(child, near_child, end);
  }
  children_.resize(first_child);
  partners_.resize(first);
}

void Traversal::visit_row(const rtree::Branch& anchor, const SphereBounds& near, size_t first) {
  while (partners_.size() > first) {
    const rtree::Branch partner = partners_.back().branch;
    partners_.pop_back();
    if (!partner.is_row()) {
      check_interrupts();
      push_children(partner, near);
      continue;
    }
    found_.push_back({{anchor.part, anchor.target},
                      {partner.part, partner.target},
                      static_cast<uint32_t>(anchor.vertices),
                      static_cast<uint32_t>(partner.vertices)});
    if (found_.size() == kCandidatesAtOnce) flush();
  }
}

void Traversal::open_large_partners(const SphereBounds& near, size_t first) {
  const double smallest = kSmallestToOpen * near.unwrapped().area();
  for (size_t i = first; i < partners_.size() && partners_.size() - first < kLongestList;) {
    const rtree::Branch partner = partners_[i].branch;
    if (partner.is_row() || partner.box.area() < smallest) {
      ++i;
      continue;
    }
    partners_[i] = partners_.back();
    partners_.pop_back();
    push_children(partner, near);
  }
}

/// On the sphere a row may reach beyond the box of its coordinates, which the tree holds.
void Traversal::push_children(rtree::Branch partner, const SphereBounds& near) {
  const size_t first = children_.size();
  partner_.children(partner, reach_.on_sphere ? Box::everything() : *near.begin(), children_);
  for (size_t i = first; i < children_.size(); ++i) {
    const SphereBounds there = footprint(children_[i].box, reach_.on_sphere);
    if (near.meets(there)) partners_.push_back({children_[i], there});
  }
  children_.resize(first);
}

Box Traversal::window_of_partners(size_t first) const {
  if (reach_.on_sphere) return Box::everything();
  Box bounds;
  for (size_t i = first; i < partners_.size(); ++i) bounds.add(partners_[i].branch.box);
  return bounds.widened(reach_.distance);
}

void Traversal::flush() {
  if (!found_.empty()) visit_(found_);
  found_.clear();
}

}  // namespace geoshard::rtree_join
