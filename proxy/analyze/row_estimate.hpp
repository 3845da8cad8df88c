#pragma once

// A shell's pg_class.reltuples is the number of rows at the last ANALYZE. Clients take it for an
// estimate, and automatic analysis compares it with the present number.

#include <map>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace geoshard::proxy {

void set_row_estimate(Relation shell, double rows) SERVER_STYLE;

/// Whenever the server vacuums a shell or builds an index on it, it counts no rows. This puts back
/// the earlier number. The caller has locked the shell.
void restore_row_estimate(Oid shell, double rows) SERVER_STYLE;

/// Those of all shells, taken before a command that may reach any.
class RowEstimates {
 public:
  RowEstimates();
  void restore(Oid shell) const;

 private:
  std::map<Oid, double> rows_;
};

}  // namespace geoshard::proxy
