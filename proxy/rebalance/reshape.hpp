#pragma once

// Moving or splitting one fragment while it is in use. README.md explains the steps.

#include "proxy/rebalance/group.hpp"
#include "proxy/rebalance/progress.hpp"
#include "proxy/rebalance/stages.hpp"

namespace geoshard::proxy {

enum class Reshaped : uint8_t {
  kDone,
  kStale,        // the fragment or a target is no longer as it was planned for
  kIndivisible,  // the cuts would leave all its rows where they are
  kBusy,         // the time to wait for a lock ran out
};

/// `storage` is the fragment's in the scale's table, as the plan knew it.
Reshaped reshape(Stages& stages, const Scale& scale, const Reshaping& change, int64_t storage,
                 const Progress& progress);

}  // namespace geoshard::proxy
