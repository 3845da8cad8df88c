#pragma once

// A change travels to a fragment as a row of a batch: the user's columns, then these.

#include <cstdint>

namespace geoshard {

enum class Change : char { kInsert = 'i', kUpdate = 'u', kDelete = 'd' };

enum ChangeColumn : uint8_t {
  kChangeRowId,  // bigint
  kChangeKey,    // bigint: the placement key, by which the node orders new rows
  kChangeKind,   // "char"
  /// bytea or NULL: a byte for each of the user's columns, set if an update leaves it as it is.
  /// Such a value is neither sent nor stored again.
  kChangeKept,
  kChangeColumnCount,
};

}  // namespace geoshard
