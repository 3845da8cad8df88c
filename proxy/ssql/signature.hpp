#pragma once

// The SQL that depends on a distributed function's arguments and result.

#include <string>
#include <vector>

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

class Signature {
 public:
  /// Refuses a function whose arguments or result cannot travel.
  explicit Signature(Oid function);

  /// The number, from one, of the argument with this name, or of "$2".
  [[nodiscard]] int argument_number(const std::string& name) const;
  [[nodiscard]] Oid argument_type(int number) const { return arguments_.at(number - 1).type; }

  /// Calls the function with the elements of $1, and gives each row's key and fields as text.
  [[nodiscard]] std::string node_query(const std::vector<std::string>& key) const;

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  struct Field {
    std::string name;
    Oid type;
  };

  void read_result();
  [[nodiscard]] std::string label() const { return "function " + text_; }

  Oid function_;
  std::string name_;
  std::string text_;
  Oid result_;
  std::vector<Field> arguments_;
  std::vector<Field> columns_;  // of the result
};

}  // namespace geoshard::proxy
