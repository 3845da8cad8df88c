#pragma once

// After a concurrent update the server runs a plan again for one row of each table. A table whose
// row is locked gives that row's latest version, and the others the very rows that were joined.

#include "proxy/dispatch/route.hpp"

extern "C" {
#include <nodes/execnodes.h>
}

namespace geoshard::proxy {

/// Returns the plan to run with these bindings. `first_relid` is that of the plan node, and
/// `latest` must stay registered until the plan has been dispatched.
RemotePlan bind_recheck(const RemotePlan& plan, int first_relid, const EPQState& recheck,
                        Snapshot latest, Bindings& bindings);

}  // namespace geoshard::proxy
