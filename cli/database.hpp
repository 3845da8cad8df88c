#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "cli/conninfo.hpp"
#include "cli/record.hpp"

namespace geoshard::cli {

using Parameters = std::vector<std::optional<std::string>>;

/// A session in autocommit mode. Every error is a Failure.
class Database {
 public:
  explicit Database(std::string conninfo);
  /// Asks for a password as psql would, and checks that the database is a proxy.
  static Database proxy(const ConnectionOptions& options);
  Database(Database&&) noexcept;
  ~Database();

  /// A second session, with the same credentials.
  [[nodiscard]] Database another() const { return Database(conninfo_); }
  [[nodiscard]] int backend_pid() const;

  /// Ctrl-C cancels the statement. Until it ends, `meanwhile` is called several times a second;
  /// that must not throw.
  Records query(const std::string& sql, const Parameters& parameters = {},
                const std::function<void()>& meanwhile = {});
  Record row(const std::string& sql, const Parameters& parameters = {}) {
    return query(sql, parameters).at(0);
  }

 private:
  struct Session;

  std::string conninfo_;
  std::unique_ptr<Session> session_;
};

}  // namespace geoshard::cli
