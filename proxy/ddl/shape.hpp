#pragma once

#include <map>
#include <set>
#include <string>

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// All that a shell's fragments and directory must agree with, or its rows must satisfy.
struct Shape {
  /// It runs no query, so it may be taken in the middle of a command.
  explicit Shape(Oid shell);

  struct Column {
    std::string name;
    bool is_not_null;
  };

  std::string schema;
  std::string name;
  Oid storage;
  int fill_factor;
  double row_estimate;
  std::map<AttrNumber, Column> columns;
  std::set<Oid> indexes;
  /// The unique indexes, each with whether it is checked at once.
  std::set<std::pair<Oid, bool>> keys;
  /// The names of the validated CHECK constraints, by their stored expressions.
  std::map<std::string, std::string> checks;
  /// How many of geoshard's own triggers are sure to fire.
  int guards = 0;
};

/// Carries what a command has done to a shell over to the nodes and the directory, and checks the
/// rows against new constraints.
void follow_changes(Oid shell, const Shape& before);

}  // namespace geoshard::proxy
