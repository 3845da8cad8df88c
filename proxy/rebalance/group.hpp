#pragma once

// Colocated tables have the same fragments on the same nodes, so they are rebalanced as a group.

#include <map>

#include "extension/core/balance/balance.hpp"
#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// The columns of geoshard.global_index that can be made equal.
enum class Measure : uint8_t { kBytes, kLoad, kRows };

/// What is to be balanced: one table, or the sum of its group.
struct Scale {
  Oid shell;
  Measure measure = Measure::kBytes;
  bool is_whole_group = false;
};

/// The shells of a table's group, itself included; none if it is not distributed or replicated.
std::vector<Oid> group_of(Oid shell);

/// A table's fragments as they are now.
struct Inventory {
  struct Entry {
    int64_t storage;
    double bytes;
    double group_bytes;
  };

  std::vector<Parcel> parcels;  // by id
  std::map<FragmentId, Entry> entries;
};

Inventory take_inventory(const Scale& scale);

/// Keeps DDL, other movers and changes of membership from a group, but no reader or writer. These
/// are session locks, which last until unlock() or a rollback.
class GroupLock {
 public:
  /// Does not wait for a table, so that it can be part of no deadlock. After a failure, roll back.
  bool try_lock(Oid shell);
  void unlock();

  [[nodiscard]] const std::vector<Oid>& shells() const { return shells_; }

 private:
  std::vector<Oid> shells_;
  Oid node_table_ = InvalidOid;
};

}  // namespace geoshard::proxy
