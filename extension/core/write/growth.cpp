#include "extension/core/write/growth.hpp"

#include <algorithm>
#include <cmath>

namespace geoshard {
namespace {

constexpr size_t kBoxesPerAddition = 16;  // that cost a reader as much
constexpr double kExactAdditions = 48;
constexpr double kAdditionsPerDoubling = 6;
constexpr double kFirstMargin = 1.0 / 256;  // of the fragment's extent

}  // namespace

Cover with_margin(Cover addition, const Box& fragment_extent, const Box& domain,
                  const GrowthBacklog& backlog) {
  const size_t length = backlog.additions + backlog.boxes / kBoxesPerAddition;
  const double excess = static_cast<double>(length) - kExactAdditions;
  if (excess <= 0 || fragment_extent.is_empty()) return addition;

  const double share = std::min(kFirstMargin * std::exp2(excess / kAdditionsPerDoubling), 1.0);
  const double margin = share * std::max(fragment_extent.width(), fragment_extent.height());
  for (Box& box : addition.boxes) {
    box = box.widened(margin).intersection(domain.contains(box) ? domain : Box::everything());
  }
  return addition;
}

Cover compacted(const Cover& cover) {
  CoverBuilder builder;
  for (const Box& box : cover.boxes) builder.add(box);
  return {std::move(builder).finish().boxes, cover.srid, cover.has_empty};
}

}  // namespace geoshard
