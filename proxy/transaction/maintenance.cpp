#include "proxy/transaction/maintenance.hpp"

#include <vector>

#include "proxy/catalog/catalog.hpp"
#include "proxy/transaction/decisions.hpp"

extern "C" {
#include <access/xact.h>
}

namespace geoshard::proxy {
namespace {

constexpr std::chrono::seconds kRetryAfterError(30);

std::vector<MaintenanceTask> tasks;

}  // namespace

void register_maintenance(MaintenanceTask task) SERVER_STYLE {
  pg::entry([=] { tasks.push_back(task); });
}

void run_maintenance() {
  bool has_nodes = false;
  in_transaction([&] { has_nodes = pg::call(has_decision_table) && !read_nodes().empty(); });
  if (!has_nodes) return;
  for (const MaintenanceTask task : tasks) {
    try {
      if (const auto delay = task()) schedule(Job::kMaintain, *delay);
    } catch (...) {
      pg::call(AbortOutOfAnyTransaction);
      pg::warn_of_current_exception();
      schedule(Job::kMaintain, kRetryAfterError);
    }
  }
}

}  // namespace geoshard::proxy
