#include "cli/json.hpp"

#include <iostream>
#include <nlohmann/json.hpp>

namespace geoshard::cli {
namespace {

using Json = nlohmann::ordered_json;

Json json_object(const Record& record) {
  Json object = Json::object();
  for (const auto& [name, value] : record.fields) {
    Json& member = object[name];
    std::visit(
        [&]<class Held>(const Held& held) {
          if constexpr (!std::is_same_v<Held, std::monostate>) member = held;
        },
        value);
  }
  return object;
}

}  // namespace

void print_json(const Record& record, const std::vector<std::pair<std::string, Records>>& lists) {
  Json object = json_object(record);
  for (const auto& [name, records] : lists) {
    Json& list = object[name] = Json::array();
    for (const Record& each : records) list.push_back(json_object(each));
  }
  // A file's name need not be UTF-8.
  std::cout << object.dump(2, ' ', false, Json::error_handler_t::replace) << '\n';
}

}  // namespace geoshard::cli
