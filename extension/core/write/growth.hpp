#pragma once

#include <cstddef>

#include "extension/core/index/cover.hpp"

namespace geoshard {

/// The additions to a fragment's cover that are yet to be folded into it.
struct GrowthBacklog {
  size_t additions = 0;
  size_t boxes = 0;
};

/// Every reader pays for the backlog, and it cannot be folded while its writer's transaction runs.
/// So beyond a certain length, additions get a margin that doubles every few times. The backlog
/// then grows with the logarithm of the area that is written to, not with the number of statements.
/// A margin stays within `domain` if its box does.
Cover with_margin(Cover addition, const Box& fragment_extent, const Box& domain,
                  const GrowthBacklog& backlog);

/// A cover of the usual size that holds all that this one does.
Cover compacted(const Cover& cover);

}  // namespace geoshard
