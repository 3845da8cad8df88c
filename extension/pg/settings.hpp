#pragma once

namespace geoshard::pg {

/// The settings that both libraries read. The node library defines them, and the proxy loads it.
struct SharedSettings {
  int node_timeout_ms = 10000;
};

/// The one instance in this process, whichever library asks.
SharedSettings& shared_settings();

void define_shared_settings() noexcept;

}  // namespace geoshard::pg
