#pragma once

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/candidate_lists.hpp"

namespace geoshard::node {

/// One list, for the candidates that stay on the node that found them. Unlike a stash it outlasts
/// the statement, until the refinement with this number takes it or another filter replaces it.
pg::CandidateLists& keep_candidates(int64_t stash);

/// By input: the rows of the candidates that this node has kept or been sent.
std::vector<std::vector<Holding>> holdings_of_candidates(const JoinRequest& request, NodeId self);

}  // namespace geoshard::node
