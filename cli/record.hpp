#pragma once

// What queries return and commands print.

#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

namespace geoshard::cli {

using Value = std::variant<std::monostate, bool, int64_t, double, std::string>;

struct Record {
  [[nodiscard]] const Value& at(std::string_view name) const {
    for (const auto& [key, value] : fields) {
      if (key == name) return value;
    }
    throw std::out_of_range("the answer lacks the column " + std::string(name));
  }

  [[nodiscard]] bool is_null(std::string_view name) const { return at(name).index() == 0; }
  [[nodiscard]] bool flag(std::string_view name) const { return std::get<bool>(at(name)); }
  [[nodiscard]] const std::string& text(std::string_view name) const {
    return std::get<std::string>(at(name));
  }
  [[nodiscard]] int64_t integer(std::string_view name) const { return std::get<int64_t>(at(name)); }
  /// Of either numeric kind.
  [[nodiscard]] double number(std::string_view name) const {
    const auto* real = std::get_if<double>(&at(name));
    return real != nullptr ? *real : static_cast<double>(integer(name));
  }

  std::vector<std::pair<std::string, Value>> fields;
};

using Records = std::vector<Record>;

}  // namespace geoshard::cli
