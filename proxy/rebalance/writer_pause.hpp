#pragma once

// Taking a fragment's lock from its writers without doing them harm.

#include <functional>

#include "extension/pg/remote/connection.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// Keeps writers from a fragment, and from those colocated with it, until the transaction ends.
/// `catch_up` is called before each try. Returns false at the deadline, or as soon as the writers
/// may be waiting for this transaction, which should then roll back.
bool pause_writers(const TableInfo& table, FragmentId fragment, pg::Clock::time_point deadline,
                   const std::function<void()>& catch_up);

/// Ends a pause early. The layout must be as it was.
void resume_writers(const TableInfo& table, FragmentId fragment);

/// Waits, in nobody's way, for the end of the transactions that have written to the fragment so
/// far. It gives up as pause_writers does.
bool outlast_writers(const TableInfo& table, FragmentId fragment, pg::Clock::time_point deadline);

/// Whether another session is waiting for one of our locks.
bool is_waited_for();

}  // namespace geoshard::proxy
