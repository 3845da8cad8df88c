#pragma once

// A distributed row's ctid is its identity in the form of a TID.

#include "extension/pg/server.hpp"

extern "C" {
#include <storage/itemptr.h>
}

namespace geoshard::pg {

inline constexpr int kRowsPerTidBlock = 1024;

inline ItemPointerData tid_of_row(int64_t row_id) {
  ItemPointerData tid;
  ItemPointerSet(&tid, static_cast<BlockNumber>(row_id / kRowsPerTidBlock),
                 static_cast<OffsetNumber>(row_id % kRowsPerTidBlock + 1));
  return tid;
}

inline int64_t row_of_tid(const ItemPointerData* tid) {
  return int64_t{ItemPointerGetBlockNumberNoCheck(tid)} * kRowsPerTidBlock +
         ItemPointerGetOffsetNumberNoCheck(tid) - 1;
}

}  // namespace geoshard::pg
