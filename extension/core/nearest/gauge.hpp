#pragma once

// Lower bounds of the distance to boxes, for searches that visit the nearest box first.

#include <cstring>

#include "extension/core/box_tree.hpp"

namespace geoshard {

/// The slots of a BoxBlock in the order of their bounds. Each bound carries its slot in its last
/// four bits, which only lowers it, so that one minimum finds both.
class SlotQueue {
 public:
  using Floats = float __attribute__((vector_size(16)));
  using Bits = int32_t __attribute__((vector_size(16)));
  static constexpr uint32_t kLanes = 4;

  [[nodiscard]] bool empty() const { return least_ == kFloatInfinity; }
  [[nodiscard]] float least() const {
    return std::bit_cast<float>(std::bit_cast<int32_t>(least_) & ~kSlotBits);
  }

  uint32_t pop() {
    const auto slot = static_cast<uint32_t>(std::bit_cast<int32_t>(least_) & kSlotBits);
    for (Floats& group : groups_) group = group == least_ ? kFloatInfinity : group;
    find_least();
    return slot;
  }

  /// Takes finite bounds for the slots that are in use from bounds_of(xmin, ymin, xmax, ymax).
  template <class Bounds>
  void fill(const BoxBlock& block, Bounds bounds_of) {
    for (uint32_t group = 0; group < groups_.size(); ++group) {
      const auto lanes = [&](const auto& coordinates) {
        Floats four;
        std::memcpy(&four, &coordinates[size_t{group} * kLanes], sizeof four);
        return four;
      };
      const Floats bounds =
          bounds_of(lanes(block.xmin), lanes(block.ymin), lanes(block.xmax), lanes(block.ymax));
      const Bits slots = Bits{0, 1, 2, 3} + static_cast<int32_t>(group * kLanes);
      const Bits bits = std::bit_cast<Bits>(bounds);
      const auto tagged = std::bit_cast<Floats>((bits & ~kSlotBits) | slots);
      groups_[group] = lanes(block.xmin) <= lanes(block.xmax) ? tagged : kFloatInfinity;
    }
    find_least();
  }

 private:
  static constexpr int32_t kSlotBits = BoxBlock::kSize - 1;

  void find_least() {
    const auto lesser = [](Floats a, Floats b) { return a < b ? a : b; };
    const Floats four = lesser(lesser(groups_[0], groups_[1]), lesser(groups_[2], groups_[3]));
    least_ = std::min(std::min(four[0], four[1]), std::min(four[2], four[3]));
  }

  std::array<Floats, BoxBlock::kSize / kLanes> groups_;
  float least_ = kFloatInfinity;
};

/// Bounds the distance from anything in one box to anything in others: in the plane, or as an
/// angle between boxes of longitudes and latitudes, which may run past 180.
class Gauge {
 public:
  static Gauge in_plane(const Box& from) { return {from, false}; }
  static Gauge on_sphere(const Box& from) { return {from, true}; }

  void measure(const BoxBlock& block, SlotQueue& out) const {
    if (is_on_sphere_) {
      measure_on_sphere(block, out);
      return;
    }
    out.fill(block, [&](Floats xmin, Floats ymin, Floats xmax, Floats ymax) {
      const Floats dx = gap(xmin - from_.xmax, from_.xmin - xmax);
      const Floats dy = gap(ymin - from_.ymax, from_.ymin - ymax);
      return root(dx * dx + dy * dy);
    });
  }

  /// Calls visit(position, box) for the items of a tree, roughly nearest first, leaving out those
  /// that are further than `reach`. The visitor may lower that.
  template <class Visitor>
  void descend(const TreeLayout& layout, const BoxBlock* nodes, const double& reach,
               Visitor&& visit) const {
    std::array<SlotQueue, TreeLayout::kMaxHeight> pending;
    int level = layout.height() - 1;
    uint32_t index = 0;
    measure(nodes[layout.offset(level, 0)], pending[level]);
    while (level < layout.height()) {
      if (pending[level].empty() || pending[level].least() > reach) {
        ++level;
        index /= TreeLayout::kFanOut;
      } else if (const uint32_t slot = pending[level].pop(); level == 0) {
        visit(TreeLayout::child(index, slot), nodes[index].get(slot));
      } else {
        index = TreeLayout::child(index, slot);
        --level;
        measure(nodes[layout.offset(level, index)], pending[level]);
      }
    }
  }

 private:
  using Floats = SlotQueue::Floats;

  Gauge(const Box& from, bool is_on_sphere) : from_(from), is_on_sphere_(is_on_sphere) {}

  void measure_on_sphere(const BoxBlock& block, SlotQueue& out) const;

  static Floats gap(Floats a, Floats b) {
    const Floats greater = a > b ? a : b;
    return greater > 0 ? greater : 0;
  }

  /// A little less than the root of a sum of squares, which may have overflowed or underflowed.
  static Floats root(Floats squares) {
    squares = squares < kFloatMax ? squares : kFloatMax;
    squares = squares > 1e-30F ? squares : 0;
    Floats roots;
    for (uint32_t i = 0; i < SlotQueue::kLanes; ++i) roots[i] = __builtin_sqrtf(squares[i]);
    return roots * (1 - 2e-6F);
  }

  Box from_;
  bool is_on_sphere_;
};

}  // namespace geoshard
