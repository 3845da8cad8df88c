#include "cli/watch.hpp"

#include <algorithm>

#include "cli/failure.hpp"

namespace geoshard::cli {

void run_watched(Database& database, const std::string& sql, const Parameters& parameters,
                 const Watch& watch) {
  const std::string pid = std::to_string(database.backend_pid());
  std::optional<Database> observer;
  bool can_observe = true;
  Step step{"waiting"};
  ProgressBar bar;
  database.query(sql, parameters, [&] {
    try {
      if (can_observe) {
        if (!observer) observer.emplace(database.another());
        for (const Record& row : observer->query(watch.sql, {pid})) step = watch.step_of(row);
      }
    } catch (const Failure& failure) {
      // The work matters more than its bar, and may hold the last free connection.
      if (failure.exit == Exit::kInterrupted) return;
      print_message(std::string("geoshard: cannot show progress: ") + failure.what());
      can_observe = false;
      step = {"working"};
    }
    bar.show(step);
  });
}

std::optional<double> share_of(double done, double total) {
  if (total <= 0) return std::nullopt;
  return std::clamp(done / total, 0.0, 1.0);
}

}  // namespace geoshard::cli
