#pragma once

namespace geoshard::proxy {

/// The one hook for all utility statements, and the one that sees what they cascade to.
void install_utility_hooks() noexcept;

}  // namespace geoshard::proxy
