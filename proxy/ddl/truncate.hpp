#pragma once

// The nodes follow a TRUNCATE only when the shell's AFTER triggers fire. Rows that the trigger of a
// table before it in the list had inserted by then would be lost.

#include <functional>

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// `statement` is the server's own TRUNCATE, and may longjmp.
void run_truncate(const std::function<void()>& statement);
void note_truncation(Oid relation);

void check_not_being_truncated(Oid shell);

}  // namespace geoshard::proxy
