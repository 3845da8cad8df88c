#pragma once

// The SQL that reads fragments, for the proxy and for nodes.

#include <span>
#include <string>
#include <string_view>

#include "extension/core/join/shares.hpp"

namespace geoshard {

/// There must be at least one fragment. `conditions` is empty, or has one for each.
std::string select_from_storage(const Selection& selection, std::span<const int64_t> storage,
                                std::span<const std::string> conditions = {});

/// A query in the form that a node answers with batches; $1 is the view. With `plan_once`, a
/// prepared statement keeps one plan for all values of its parameters.
std::string packed(std::string_view query, bool plan_once = false);

/// The part of a share that one node holds.
struct Holding {
  NodeId node;
  std::vector<int64_t> storage;
  Selection selection;  // the input's, and the share's region
  double expected_rows;
  std::vector<std::string> conditions;  // as for select_from_storage
};

/// `index` has the whole covers of the share's fragments.
std::vector<Holding> holdings(const JoinInput& input, const Share& share,
                              std::span<const Fragment> index);

std::string bytea_literal(std::string_view bytes);

/// Adds a condition to a filter that may be empty.
void add_condition(std::string& filter, std::string_view condition);

}  // namespace geoshard
