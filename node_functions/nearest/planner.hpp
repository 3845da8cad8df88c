#pragma once

namespace geoshard::node::nearest {

/// Registers the GeoshardNearest node, and the planner hooks that offer it.
void install() noexcept;

}  // namespace geoshard::node::nearest
