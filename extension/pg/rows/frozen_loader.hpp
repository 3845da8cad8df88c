#pragma once

#include <vector>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/heapam.h>
}

namespace geoshard::pg {

/// Fills a table whose storage was created in this subtransaction, as COPY FREEZE does: every
/// snapshot sees the rows, and no later scan has to check or mark them. It updates no index and
/// checks no constraint.
class FrozenLoader {
 public:
  explicit FrozenLoader(Relation table);

  void add(const Datum* values, const bool* nulls);
  void finish();

 private:
  void flush() SERVER_STYLE;

  Relation table_;
  MemoryContext context_;
  MemoryContext row_context_;
  BulkInsertState bulk_;
  std::vector<TupleTableSlot*> slots_;
  size_t rows_ = 0;
  size_t bytes_ = 0;
};

}  // namespace geoshard::pg
