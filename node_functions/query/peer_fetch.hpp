#pragma once

#include <string>

#include "node_functions/query/batch_source.hpp"

namespace geoshard::node {

/// Sends a query to a peer at once, to run under the same view as ours.
std::unique_ptr<BatchSource> fetch_from_peer(const std::string& peer, const std::string& query,
                                             std::string view);

}  // namespace geoshard::node
