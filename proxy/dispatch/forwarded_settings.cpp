#include "proxy/dispatch/forwarded_settings.hpp"

#include <algorithm>
#include <array>
#include <span>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <utils/guc_tables.h>
}

namespace geoshard::proxy {
namespace {

struct Setting {
  const char* name;
  GucSource least_source;
  const config_generic* variable = nullptr;
  /// In a transaction block on the node, a value that was sent outlasts its query.
  bool was_sent = false;
};

const config_generic* find_variable(const char* name) {
  const std::span variables(get_guc_variables(), GetNumConfigOptions());
  return *std::find_if(variables.begin(), variables.end(),
                       [&](const config_generic* each) { return strcmp(each->name, name) == 0; });
}

}  // namespace

std::vector<pg::Statement> forwarded_settings() {
  static std::array<Setting, 4> settings{{{"work_mem", PGC_S_GLOBAL},
                                          {"max_parallel_workers_per_gather", PGC_S_GLOBAL},
                                          {"geoshard.enable_spatial_join", PGC_S_FILE},
                                          {"geoshard.node_timeout", PGC_S_FILE}}};
  pg::Statement statement{.prepare = true};
  for (Setting& setting : settings) {
    if (setting.variable == nullptr) setting.variable = find_variable(setting.name);
    const bool is_chosen = setting.variable->source >= setting.least_source;
    setting.was_sent |= is_chosen;
    if (!setting.was_sent) continue;
    statement.parameters.push_back(
        is_chosen ? pg::Parameter::text(pg::call(GetConfigOption, setting.name, false, false))
                  : pg::Parameter::null());
    statement.sql += (statement.sql.empty() ? "SELECT set_config('" : ", set_config('") +
                     std::string(setting.name) + "', $" +
                     std::to_string(statement.parameters.size()) + ", true)";
  }
  if (statement.sql.empty()) return {};
  return {std::move(statement)};
}

}  // namespace geoshard::proxy
