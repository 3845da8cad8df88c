#pragma once

// This backend's part in a writing transaction of the proxy.

#include "extension/pg/bridge.hpp"

namespace geoshard::node {

/// The command id that shows this transaction's writes of the proxy's commands before this one.
CommandId local_command(CommandId proxy_command);

}  // namespace geoshard::node
