#pragma once

// Commands on all of a table's fragments. The caller's lock on the shell keeps them in place.

#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "proxy/catalog/catalog.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace geoshard::proxy {

/// The storages on each node that has any.
using Holdings = std::map<NodeId, std::vector<int64_t>>;
Holdings holdings_of(const TableInfo& table);

/// Runs the statements that each fragment is given, on all nodes at once, in this transaction.
void on_fragments(const TableInfo& table,
                  const std::function<std::vector<std::string>(NodeId, int64_t storage)>& sql);

/// Also on the copies that moves have replaced, which older snapshots still read. The caller must
/// hold ACCESS EXCLUSIVE on the shell, or maintenance might drop one meanwhile.
void on_all_copies(const TableInfo& table,
                   const std::function<std::string(const std::string& name)>& sql);

/// The same for `ALTER TABLE fragment ...`, once for each of the `changes`.
void alter_fragments(const TableInfo& table, const std::vector<std::string>& changes);

/// Which of the shell's indexes, past and present, each fragment has.
class BuiltIndexes {
 public:
  explicit BuiltIndexes(const TableInfo& table);
  [[nodiscard]] const std::set<Oid>& of(NodeId node, int64_t storage) const {
    return built_.at({node, storage});
  }

 private:
  std::map<std::pair<NodeId, int64_t>, std::set<Oid>> built_;
};

std::set<Oid> indexes_of(Relation shell);

/// Drops the fragments' indexes that the shell has lost, and builds those of `wanted` that they
/// lack, as far as the nodes can.
void sync_indexes(Relation shell, const TableInfo& table, const std::set<Oid>& wanted);

}  // namespace geoshard::proxy
