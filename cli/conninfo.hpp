#pragma once

#include <string>
#include <utility>
#include <vector>

namespace geoshard::cli {

/// As psql takes them. libpq fills in what is empty, from the environment and its files.
struct ConnectionOptions {
  std::string host;
  std::string port;
  std::string user;
  std::string dbname;  // or a connection string, which overrides the others
  bool never_prompts = false;
  bool always_prompts = false;
};

/// Leaves out the empty values. Of two with one keyword, libpq takes the later.
std::string format_conninfo(const std::vector<std::pair<std::string, std::string>>& values);

/// The password counts unless the options hold one.
std::string conninfo_of(const ConnectionOptions& options, const std::string& password);

}  // namespace geoshard::cli
