#pragma once

// Carrying out the core's plans.

#include <functional>

#include "proxy/rebalance/reshape.hpp"

namespace geoshard::proxy {

/// Is called in a transaction.
using Planner = std::function<std::vector<Move>(std::span<const Parcel>)>;

/// Carries out a plan, and then plans again a few times, since rows come and go and cuts are not
/// exact. Returns false if a lock was not to be had in time.
bool follow_plans(Stages& stages, const Scale& scale, const Planner& planner);

}  // namespace geoshard::proxy
