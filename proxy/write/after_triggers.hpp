#pragma once

// The server's queue of AFTER triggers holds tuple ids, and reads the rows from the table when it
// fires them. So the rows that such triggers will need are stored in the shell's heap as *images*,
// which no query reads and which are deleted before the transaction commits. Foreign keys,
// deferral, SET CONSTRAINTS and savepoints then work as they always do.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <commands/trigger.h>
}

namespace geoshard::proxy {

/// Queues the triggers for a change, and fills the transition tables. An insert has no `old_row`,
/// and a delete no `row`.
void queue_after_triggers(EState* executor, ResultRelInfo* shell, int64_t row_id,
                          TupleTableSlot* old_row, TupleTableSlot* row,
                          TransitionCaptureState* transitions) SERVER_STYLE;

/// Deletes the images of the tables that have no trigger pending.
void discard_images() SERVER_STYLE;

/// Those made in this subtransaction or later are gone; for a whole transaction, pass the top one.
void forget_images(SubTransactionId since) noexcept;

}  // namespace geoshard::proxy
