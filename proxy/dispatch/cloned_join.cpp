#include "proxy/dispatch/cloned_join.hpp"

#include "extension/core/placement/cell_map.hpp"

namespace geoshard::proxy {
namespace {

const Fragment& fragment_at(const Layout& layout, size_t range) {
  return layout.fragments[layout.ranges[range].fragment];
}

std::vector<bool> cells_touched(const Layout& layout, const Share& share, bool on_sphere) {
  std::vector<bool> cells(layout.ranges.size());
  for (const Fragment& home : share.fragments) layout.cells->mark(home.cover, on_sphere, cells);
  return cells;
}

}  // namespace

bool are_cloned_alike(const Layout& left, const Layout& right) {
  if (!left.cells || !right.cells || *left.cells != *right.cells) return false;
  for (size_t i = 0; i < left.ranges.size(); ++i) {
    if (fragment_at(left, i).node != fragment_at(right, i).node) return false;
  }
  return true;
}

ClonedJoin divide_by_cells(const Layout& left, const Layout& right, const Shares& shares,
                           bool on_sphere) {
  const std::vector<bool> has_left = cells_touched(left, shares.inputs[0], on_sphere);
  const std::vector<bool> has_right = cells_touched(right, shares.inputs[1], on_sphere);
  ClonedJoin join;
  for (size_t i = 0; i < left.ranges.size(); ++i) {
    if (!has_left[i] || !has_right[i]) continue;
    auto& storage = join.storage[fragment_at(left, i).node];
    storage[0].push_back(fragment_at(left, i).storage);
    storage[1].push_back(fragment_at(right, i).storage);
    ++join.cells;
  }
  return join;
}

}  // namespace geoshard::proxy
