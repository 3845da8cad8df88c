#pragma once

#include <memory>
#include <optional>

#include "proxy/dispatch/route.hpp"
#include "proxy/rtree_join/master.hpp"

namespace geoshard::proxy {

/// How one run of a join is divided among the nodes.
struct Strategy {
  /// Null for the fragment join.
  std::unique_ptr<RTreeMaster> rtree;
  /// Why not the R-tree join, if that was demanded or is the cheaper.
  const char* obstacle = nullptr;
  /// If the two were compared.
  std::optional<rtree_join::StrategyCosts> costs;
};

Strategy choose_strategy(const RemotePlan& plan, const Bindings& bindings, Route& route);

}  // namespace geoshard::proxy
