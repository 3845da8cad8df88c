#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "extension/core/error.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::pg {

struct Parameter {
  static Parameter text(std::string value) { return {std::move(value), false}; }
  static Parameter bytes(std::string value) { return {std::move(value), true}; }
  static Parameter number(int64_t value) { return text(std::to_string(value)); }
  static Parameter null() { return {std::nullopt, false}; }

  std::optional<std::string> value;
  bool is_bytea;
};

struct Statement {
  std::string sql;
  std::vector<Parameter> parameters;
  /// Keep it prepared on the node, for use by any later statement with the same text.
  bool prepare = false;
  /// It returns one bytea column, to be streamed through Reply::batches.
  bool streams = false;
};

using TextRow = std::vector<std::optional<std::string>>;

/// What has come back for one group of statements.
struct Reply {
  /// Throws the node's error, or the connection's, if there is one.
  void check() const {
    if (error) throw Error(*error);
  }

  /// Of the statements that do not stream, one after another.
  std::vector<TextRow> rows;
  Spool batches;
  /// The first failure. The rest of the group is then skipped.
  std::optional<Error> error;
  bool is_complete = false;
  /// The group's place among those of its connection, from 1.
  uint64_t group = 0;
};

using ReplyPtr = std::shared_ptr<Reply>;

}  // namespace geoshard::pg
