#pragma once

#include <map>

#include "proxy/dispatch/dispatch.hpp"

extern "C" {
#include <commands/explain.h>
}

namespace geoshard::proxy {

/// Over all the runs of one plan node.
struct RunTotals {
  std::map<NodeId, NodeStatistics> by_node;
  uint64_t queries = 0;
  uint64_t duplicates_removed = 0;
  uint64_t bytes_shipped = 0;
  bool has_rtree_join = false;
};

/// `dispatch` is the last run, or one that was never started.
void explain_dispatch(const RemotePlan& plan, Dispatch& dispatch, const RunTotals& totals,
                      ExplainState* out);

}  // namespace geoshard::proxy
