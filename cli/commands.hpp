#pragma once

// The subcommands. Each prints its result, and throws a Failure if it has none.

#include "cli/database.hpp"
#include "cli/failure.hpp"

namespace geoshard::cli {

enum class Format : bool { kText, kJson };

struct StartOptions {
  std::string directory;
  std::optional<int> nodes;
  std::optional<int> port;
  std::string bindir;
  std::vector<std::string> settings;  // NAME=VALUE
};
Exit start(const StartOptions& options, Format format);

struct StopOptions {
  std::string directory;
  bool deletes = false;
};
Exit stop(const StopOptions& options, Format format);

Exit status(Database& proxy, Format format);

/// What is not given is left to the server's default.
struct DistributeOptions {
  std::string table;
  std::optional<std::string> geom_column;
  std::optional<int> fragments;
  std::optional<std::string> weight;
  std::optional<std::string> method;
  std::optional<std::string> boundary;
  std::optional<std::string> colocate_with;
  std::vector<double> extent;
  std::optional<int> fill_factor;
};
Exit distribute(Database& proxy, const DistributeOptions& options, Format format);
Exit replicate(Database& proxy, const std::string& table, Format format);

struct RebalanceOptions {
  std::string table;
  double threshold = 0.05;
  std::string measure = "bytes";
  bool is_dry_run = false;
};
Exit rebalance(Database& proxy, const RebalanceOptions& options, Format format);

/// With no tables named, checks them all, and the nodes.
Exit check(Database& proxy, const std::vector<std::string>& tables, Format format);

struct MapOptions {
  std::string table;
  std::string output;  // empty for standard output
  std::string measure = "load";
  int sample = 20000;
  std::string caption;
};
Exit map(Database& proxy, const MapOptions& options, Format format);

}  // namespace geoshard::cli
