#pragma once

// The caller has checked privileges, holds the membership, and has opened the table under an
// exclusive lock. Both of these close it.

#include "proxy/distribute/options.hpp"

namespace geoshard::proxy {

void distribute(Relation table, const DistributeOptions& options);
void undistribute(Relation shell, const TableInfo& table);

}  // namespace geoshard::proxy
