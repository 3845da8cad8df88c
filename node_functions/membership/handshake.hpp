#pragma once

// The node's side of the check of versions; see extension/pg/remote/versions.hpp.

namespace geoshard::node {

/// Does nothing unless the library is being preloaded, and that is how a caller finds out.
void install_handshake() noexcept;

}  // namespace geoshard::node
