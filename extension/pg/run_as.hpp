#pragma once

#include <functional>

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

/// Runs `body` as `role`, under the restrictions of a maintenance command, and undoes any setting
/// that it changes. If it throws, the abort of the (sub)transaction restores the user.
void run_as(Oid role, const std::function<void()>& body);

/// The same as the role that created an extension, with only pg_catalog on the search path.
void run_as_extension_owner(const char* extension, const std::function<void()>& body);

}  // namespace geoshard::pg
