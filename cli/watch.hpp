#pragma once

#include "cli/database.hpp"
#include "cli/terminal.hpp"

namespace geoshard::cli {

/// How to follow a statement from another session.
struct Watch {
  /// Takes the process id of the statement's backend, and returns at most one row.
  std::string sql;
  Step (*step_of)(const Record&);
};

/// Runs a long statement, and shows its progress.
void run_watched(Database& database, const std::string& sql, const Parameters& parameters,
                 const Watch& watch);

/// Nothing if the total is zero.
std::optional<double> share_of(double done, double total);

}  // namespace geoshard::cli
