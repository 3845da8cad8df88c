#pragma once

// Where to split a fragment. The node sends a few facts about each row, not the row.

#include <span>

#include "extension/core/balance/pieces.hpp"
#include "extension/core/placement/weight.hpp"
#include "proxy/rebalance/group.hpp"

namespace geoshard::proxy {

struct Cuts {
  Pieces pieces;
  /// Which of the change's pieces each is. One that would get no row is left out.
  std::vector<size_t> chosen;
  /// For each table, each piece's share of the fragment's load.
  std::vector<std::vector<double>> load_shares;
};

Cuts choose_cuts(std::span<const TableInfo> group, const Reshaping& change, const Scale& scale,
                 Snapshot snapshot);

Weight weight_of(const TableInfo& table);

}  // namespace geoshard::proxy
