#include "node_functions/view.hpp"

extern "C" {
#include <utils/snapmgr.h>
}

namespace geoshard::node {

Snapshot snapshot_for_view(std::string_view /*view*/) { return pg::call(GetTransactionSnapshot); }

}  // namespace geoshard::node
