#pragma once

#include "proxy/planner/remote_rel.hpp"

namespace geoshard::proxy {

/// Chooses the table that stays put so that the least data moves, and sets the join's costs.
void choose_anchor(RemoteRel* join) SERVER_STYLE;

/// The side of a join whose rows go to several nodes although the join preserves them. In a join of
/// copies that is both sides, so the join itself.
const RemoteRel* reconciled_side(const RemoteRel* join) SERVER_STYLE;

/// What sending a relation's rows to the proxy costs.
Cost result_cost(const RemoteRel* rel) SERVER_STYLE;

}  // namespace geoshard::proxy
