#pragma once

// The table geoshard_internal.commit_decision.

#include <map>
#include <string>
#include <vector>

#include "extension/core/transaction/view.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <storage/itemptr.h>
}

namespace geoshard::proxy {

enum class Outcome : uint8_t { kUndecided, kCommit, kRollback };

/// Whether this database has the extension.
bool has_decision_table() SERVER_STYLE;

/// Makes the commit of the current transaction the decision to commit this part of it.
void record_decision(const GlobalId& id);

/// The decisions as of one moment.
class Decisions {
 public:
  static Decisions read();

  /// Holds for a transaction that had begun before read().
  [[nodiscard]] Outcome outcome_of(const GlobalId& id) const;
  [[nodiscard]] std::vector<GlobalId> committed_on(NodeId node) const;
  /// Deletes the row. Only one process may do so.
  void forget(const GlobalId& id) const;

 private:
  View view_;
  std::map<std::string, ItemPointerData> rows_;  // by global id
};

}  // namespace geoshard::proxy
