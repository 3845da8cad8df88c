#pragma once

// What the proxy tells every node of a join, alongside its SQL. From this and the global index each
// node works out which rows it needs.

#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/index/fragment.hpp"
#include "extension/core/index/region.hpp"

namespace geoshard {

/// SQL that picks rows and columns out of any fragment of a table.
struct Selection {
  std::string columns;  // the fragment's columns that the other two mention
  std::string outputs;
  std::string filter;  // may be empty
};

struct JoinInput {
  /// Zero for rows that the proxy has from elsewhere. They are described as growth.
  TableId table = 0;
  /// If not zero, the proxy has sent the rows ahead, under this number.
  int64_t stash = 0;
  Selection selection;
  std::string geometry_column;  // as SQL
  double selectivity = 1;       // of the filter
  /// What the filter implies: a row must meet each window, and be in one of these fragments.
  std::vector<Region> windows;
  std::optional<std::vector<FragmentId>> only_fragments;
  /// What writers have added to the covers since the nodes' copies were made.
  std::vector<Fragment> growth;
};

/// Rows of input `to` can affect the result only within `reach` of a row of input `from`.
struct JoinLink {
  uint32_t from;
  uint32_t to;
  Reach reach;
};

struct JoinRequest {
  std::vector<JoinInput> inputs;
  std::vector<JoinLink> links;
  /// The input whose fragments divide the work among the nodes. Without one, one node does it all.
  std::optional<uint32_t> anchor;
  /// The anchor's fragments whose tasks run on another node than their own, which fetches them.
  std::map<FragmentId, NodeId> reassigned;
  /// If not empty, an rtree_join::Request: the node's candidates then say which rows it needs.
  std::string rtree_join;

  [[nodiscard]] std::string encode() const;
  static JoinRequest decode(std::string_view bytes);
};

}  // namespace geoshard
