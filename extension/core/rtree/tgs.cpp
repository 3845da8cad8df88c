// Top-down greedy splitting over scan lines, after Qin, Zhong and Huang. See README.md.

#include <algorithm>
#include <array>
#include <cmath>

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree/packing.hpp"

namespace geoshard::rtree {
namespace {

struct Item {
  Box box;
  uint32_t ordinal;
};

template <bool kAlongX>
struct Axis {
  static float low(const Box& box) { return kAlongX ? box.xmin : box.ymin; }
  static float high(const Box& box) { return kAlongX ? box.xmax : box.ymax; }
  static float centre(const Box& box) { return low(box) / 2 + high(box) / 2; }

  static void partition(std::span<Item> items, size_t count) {
    std::ranges::nth_element(items, items.begin() + static_cast<ptrdiff_t>(count), {},
                             [](const Item& item) { return centre(item.box); });
  }
};
using AxisX = Axis<true>;
using AxisY = Axis<false>;

struct Split {
  size_t count;  // of the items that come first
  double cost = HUGE_VAL;
};

class GreedySplitter {
 public:
  /// Orders the items so that each `subtree` of them in a row belong together, and so on within.
  void arrange(std::span<Item> items, size_t subtree) {
    while (subtree >= items.size() && subtree > 1) subtree /= kFanOut;
    if (subtree == 1) return;
    if (subtree > kFanOut) check_interrupts();

    Box centres;
    for (const Item& item : items) {
      const float x = AxisX::centre(item.box);
      const float y = AxisY::centre(item.box);
      centres.add({x, y, x, y});
    }
    const Split vertical = best_split<AxisX>(items, centres, subtree);
    const Split horizontal = best_split<AxisY>(items, centres, subtree);
    const bool is_horizontal = horizontal.cost < vertical.cost;
    const size_t count = is_horizontal ? horizontal.count : vertical.count;
    (is_horizontal ? AxisY::partition : AxisX::partition)(items, count);
    arrange(items.first(count), subtree);
    arrange(items.subspan(count), subtree);
  }

 private:
  /// What lies between a scan line and the next, going by the items' centres.
  struct Strip {
    size_t count = 0;
    Box bounds;
    double cut_area = 0;  // of the boxes that its first line cuts

    size_t count_before = 0;
    Box bounds_before;
    Box bounds_onward;
  };

  template <class Along>
  void scan(std::span<const Item> items, double start, double length) {
    const int lines = static_cast<int>(std::sqrt(items.size()));
    strips_.assign(lines + 2, {});
    const double scale = (lines + 1) / length;
    const auto strip_at = [&](float place) {
      return static_cast<int>(std::clamp<double>((place - start) * scale, 0, lines));
    };
    for (const auto& [box, ordinal] : items) {
      Strip& home = strips_[strip_at(Along::centre(box))];
      ++home.count;
      home.bounds.add(box);
      const int first = strip_at(Along::low(box));
      const int last = strip_at(Along::high(box));
      if (first == last) continue;
      // As differences, so that a long box costs no more than a short one.
      strips_[first + 1].cut_area += box.area();
      strips_[last + 1].cut_area -= box.area();
    }
    for (int line = 1; line <= lines; ++line) {
      const Strip& previous = strips_[line - 1];
      Strip& strip = strips_[line];
      strip.cut_area += previous.cut_area;
      strip.count_before = previous.count_before + previous.count;
      strip.bounds_before = previous.bounds_before;
      strip.bounds_before.add(previous.bounds);
    }
    for (int line = lines; line > 0; --line) {
      strips_[line].bounds_onward = strips_[line + 1].bounds_onward;
      strips_[line].bounds_onward.add(strips_[line].bounds);
    }
    strips_.pop_back();
  }

  /// Only whole subtrees may come first. Each such count is judged by the line nearest to it.
  template <class Along>
  Split best_split(std::span<const Item> items, const Box& centres, size_t subtree) {
    Split best{(items.size() / subtree + 1) / 2 * subtree};
    const double length = static_cast<double>(Along::high(centres)) - Along::low(centres);
    if (length == 0) return best;
    scan<Along>(items, Along::low(centres), length);

    // Area alone cannot tell a sliver from a square, so each side is widened by a window of about
    // a subtree's size.
    const double share = static_cast<double>(subtree) / static_cast<double>(items.size());
    const double window = (centres.width() + centres.height()) / 2 * std::sqrt(share);
    const auto cost_of = [&](const Box& box) {
      return (box.width() + window) * (box.height() + window);
    };
    size_t line = 1;
    for (size_t count = subtree; count < items.size(); count += subtree) {
      while (line + 1 < strips_.size() &&
             strips_[line].count_before + strips_[line + 1].count_before <= 2 * count) {
        ++line;
      }
      const Strip& strip = strips_[line];
      const double cost =
          strip.cut_area + cost_of(strip.bounds_before) + cost_of(strip.bounds_onward);
      if (cost < best.cost) best = {count, cost};
    }
    return best;
  }

  std::vector<Strip> strips_;
};

}  // namespace

std::vector<uint32_t> tgs_order(std::span<const Box> boxes) {
  std::vector<Item> items(boxes.size());
  for (uint32_t i = 0; i < boxes.size(); ++i) items[i] = {boxes[i], i};
  size_t capacity = 1;
  while (capacity < items.size()) capacity *= kFanOut;
  GreedySplitter().arrange(items, capacity);

  std::vector<uint32_t> order(items.size());
  std::ranges::transform(items, order.begin(), &Item::ordinal);
  return order;
}

}  // namespace geoshard::rtree
