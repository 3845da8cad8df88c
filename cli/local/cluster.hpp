#pragma once

// A local cluster's directory holds:
//
//   geoshard_cluster         marks it as one, and names PostgreSQL's programs
//   password, pgpass         the superuser's password on every server; the same in libpq's format
//   proxy, n1, n2, ...       data directories, each with a .log and a .port beside it

#include "cli/local/server.hpp"

namespace geoshard::cli {

/// The absolute path of the directory, or of the default if that is empty.
Path cluster_directory(const std::string& given);

/// While it exists, the directory is locked against other commands, and root acts as its owner.
class LocalCluster {
 public:
  static bool is_at(const Path& directory);

  /// The directory must exist.
  explicit LocalCluster(Path directory);
  ~LocalCluster();
  LocalCluster(const LocalCluster&) = delete;
  LocalCluster& operator=(const LocalCluster&) = delete;

  /// Makes an empty directory into a cluster without servers.
  void initialize() const;
  /// Stops the servers, and deletes all that belongs to the cluster, but no other file.
  void erase() const;

  [[nodiscard]] Path bindir() const;
  void set_bindir(const Path& bindir) const;
  [[nodiscard]] Path password_file() const { return directory_ / "password"; }
  [[nodiscard]] Path passfile() const { return directory_ / "pgpass"; }
  [[nodiscard]] std::string password() const;

  [[nodiscard]] int node_count() const;
  /// The proxy, then that many nodes, whether they exist or not.
  [[nodiscard]] std::vector<LocalServer> servers(int nodes) const;
  /// Returns whether any was running.
  bool stop() const;

 private:
  [[nodiscard]] LocalServer node(int number) const;

  Path directory_;
  ActingAsOwner owner_;
  int lock_;
};

}  // namespace geoshard::cli
