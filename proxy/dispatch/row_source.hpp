#pragma once

#include <memory>

#include "proxy/dispatch/dispatch.hpp"

extern "C" {
#include <executor/tuptable.h>
}

namespace geoshard::proxy {

/// The rows of a dispatch, one at a time. Sources allocate in the memory context that was current
/// when they were made, which must outlive them.
class RowSource {
 public:
  virtual ~RowSource() = default;
  RowSource() = default;
  RowSource(const RowSource&) = delete;
  RowSource& operator=(const RowSource&) = delete;

  /// Null after the last. A row lasts until the next call.
  virtual TupleTableSlot* next() = 0;
  /// Gives back the server's resources, which after an error the server reclaims by itself.
  virtual void release() {}
};

/// As they arrive or, if the plan has sort keys, merged.
std::unique_ptr<RowSource> rows_of(Dispatch& dispatch, const RemotePlan& plan, TupleDesc columns);

}  // namespace geoshard::proxy
