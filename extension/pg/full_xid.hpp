#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/transam.h>
}

namespace geoshard::pg {

/// A transaction id with its epoch, so that it can be stored and compared as a plain number.
inline int64_t full_xid(FullTransactionId xid) { return static_cast<int64_t>(xid.value); }

inline int64_t next_full_xid() { return full_xid(call(ReadNextFullTransactionId)); }

/// `near` is any full id within two billion transactions of `xid`.
inline int64_t full_xid(TransactionId xid, int64_t near) {
  return near + static_cast<int32_t>(xid - static_cast<TransactionId>(near));
}

}  // namespace geoshard::pg
