#pragma once

#include <optional>

#include "cli/local/system.hpp"

namespace geoshard::cli {

/// One server of a local cluster. It is run directly, since pg_ctl passes paths through a shell.
class LocalServer {
 public:
  static constexpr const char* kHost = "127.0.0.1";
  static constexpr const char* kUser = "postgres";
  static constexpr const char* kDatabase = "postgres";

  LocalServer(const Path& cluster, std::string name, std::string extension);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const std::string& extension() const { return extension_; }
  [[nodiscard]] bool exists() const { return std::filesystem::exists(data_); }
  [[nodiscard]] bool is_running() const { return postmaster().has_value(); }
  /// Where it listens, or last did.
  [[nodiscard]] std::optional<int> port() const;

  /// All at once or not at all.
  void create(const Path& bindir, const Path& password_file, bool is_durable) const;
  /// Returns once it takes connections. After a failure it may still be running.
  void start(const Path& bindir, int port, const std::vector<std::string>& settings) const;
  void stop() const;
  void erase() const;

 private:
  [[nodiscard]] Path beside(const char* suffix) const { return Path(data_) += suffix; }
  [[nodiscard]] std::optional<pid_t> postmaster() const;
  /// Counted from one.
  [[nodiscard]] std::string lock_file_line(int number) const;
  [[nodiscard]] std::streamoff log_size() const;

  std::string name_;
  std::string extension_;
  Path data_;
};

}  // namespace geoshard::cli
