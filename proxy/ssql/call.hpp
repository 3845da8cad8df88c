#pragma once

// A distributed function keeps its own definition on the proxy, so that a dump holds that. The
// function manager's hooks send its calls to the nodes instead.

namespace geoshard::proxy {

void install_function_hooks() noexcept;

}  // namespace geoshard::proxy
