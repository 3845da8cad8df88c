#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/reply.hpp"

namespace geoshard::proxy {

/// One of a plan's expressions, evaluated.
struct Value {
  Oid type;
  Datum datum = 0;
  bool is_null = true;
  /// A plain EXPLAIN cannot know what other parts of the plan would supply.
  bool is_known = false;
  /// It comes from a subquery or an outer row, which a view may hide from the user.
  bool is_private = false;
};

using Values = std::vector<Value>;

/// Fills in the SQL of a plan; remote_plan.hpp has the notation.
class SqlRenderer {
 public:
  /// Without `parameters` values become literals. With it they are added there, which lets the node
  /// keep the statement prepared.
  SqlRenderer(const Values& values, std::vector<pg::Parameter>* parameters)
      : values_(values), parameters_(parameters), numbers_(values.size()) {}

  std::string render(std::string_view sql, const std::function<std::string(int)>& input = {});

 private:
  std::string value_sql(size_t number);

  const Values& values_;
  std::vector<pg::Parameter>* parameters_;
  std::vector<size_t> numbers_;  // of the parameters; zero for a value not yet used
};

}  // namespace geoshard::proxy
