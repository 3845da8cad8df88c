#pragma once

// Turning a user's table into a shell, and back.

#include <functional>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <executor/tuptable.h>
#include <utils/relcache.h>
#include <utils/reltrigger.h>
}

namespace geoshard::proxy {

/// Checks that the user owns the table, and locks out everyone else.
Relation open_to_manage(Oid table, const char* command);

/// Refuses, by name, whatever a shell cannot have.
void check_can_be_shell(Relation table);
/// The same, after a command has changed a shell.
void check_can_stay_shell(Oid shell);

/// Shows every committed row, whatever the isolation level and the policies, and always in the same
/// order. The current memory context is reset after each.
void scan_rows(Relation table, const std::function<void(TupleTableSlot*)>& visit);

/// Gives the table new, empty storage, lets `fill` load it, and rebuilds the indexes. No trigger
/// fires, and a rollback brings the old storage back.
void replace_storage(Relation table, const std::function<void()>& fill);

/// The guards make a read or a write fail if it would otherwise reach the empty shell. One of them
/// passes TRUNCATE on to the nodes.
void add_guards(Relation shell);
void drop_guards(Relation shell);
/// Our own writes disable these in their copy of the shell's triggers.
bool is_write_guard(const Trigger& trigger);

/// Whether this is the expression of a guard, copied by CREATE TABLE ... LIKE.
bool is_guard_expression(const Node* expression) SERVER_STYLE;

}  // namespace geoshard::proxy
