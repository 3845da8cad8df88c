#pragma once

#include <span>
#include <string>
#include <vector>

#include "extension/pg/remote/reply.hpp"
#include "proxy/rtree/tree_catalog.hpp"
#include "proxy/transaction/node_sessions.hpp"

namespace geoshard::proxy {

/// The arguments that a node's functions for packing begin with.
inline std::vector<pg::Parameter> pack_request(TableId table, std::span<const int64_t> storages,
                                               Snapshot snapshot, const std::string& method,
                                               int memory_kb) {
  std::string list;
  for (const int64_t storage : storages)
    list += (list.empty() ? "" : ",") + std::to_string(storage);
  return {pg::Parameter::text("{" + list + "}"), pg::Parameter::text(geometry_column_of(table)),
          pg::Parameter::bytes(encode_view(snapshot)), pg::Parameter::text(method),
          pg::Parameter::number(memory_kb)};
}

}  // namespace geoshard::proxy
