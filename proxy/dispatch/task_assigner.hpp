#pragma once

#include <map>

#include "extension/core/join/shares.hpp"
#include "extension/pg/catalog_scan.hpp"

namespace geoshard::proxy {

void define_task_assigner() SERVER_STYLE;

/// The anchor's fragments that the function named by geoshard.task_assigner sends elsewhere.
std::map<FragmentId, NodeId> assign_tasks(Oid anchor, const JoinDivision& division,
                                          Snapshot snapshot);

}  // namespace geoshard::proxy
