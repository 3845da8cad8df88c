// start does whatever is still missing, so it also restarts, repairs and enlarges a cluster.

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/interrupt.hpp"
#include "cli/json.hpp"
#include "cli/local/cluster.hpp"
#include "cli/terminal.hpp"
#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

constexpr int kDefaultNodes = 2;
constexpr int kFirstPort = 15432;
constexpr int kLastPort = 65535;

/// What the user has set for other servers must reach neither our sessions nor our servers.
void isolate_environment(const Path& directory) {
  std::vector<std::string> names;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view text = *entry;
    if (text.starts_with("PG")) names.emplace_back(text.substr(0, text.find('=')));
  }
  for (const std::string& name : names) unsetenv(name.c_str());
  setenv("HOME", directory.c_str(), 1);  // where libpq looks for certificates
}

std::string local_conninfo(const LocalServer& server, const char* keyword,
                           const std::string& credential) {
  return format_conninfo({{"host", LocalServer::kHost},
                          {"port", std::to_string(server.port().value())},
                          {"dbname", LocalServer::kDatabase},
                          {"user", LocalServer::kUser},
                          {keyword, credential}});
}

class Starter {
 public:
  Starter(const LocalCluster& cluster, const StartOptions& options)
      : cluster_(cluster),
        options_(options),
        bindir_(options.bindir.empty() ? cluster.bindir()
                                       : std::filesystem::absolute(options.bindir)) {
    const int present = cluster.node_count();
    const int nodes = options.nodes.value_or(present > 0 ? present : kDefaultNodes);
    if (nodes < present) {
      throw Failure(hinted("the cluster already has " + counted(present, "node"),
                           "To begin anew, first run geoshard stop --delete."));
    }
    servers_ = cluster.servers(nodes);
    if (options.port && proxy().is_running() && proxy().port() != options.port) {
      throw Failure(hinted("the proxy is running on another port", "Stop the cluster first."));
    }
  }

  /// After a failure, just those servers run that did before.
  void run() {
    try {
      for (const LocalServer& server : servers_) bring_up(server);
      bar_.show({"registering"});
      register_nodes();
      cluster_.set_bindir(bindir_);
    } catch (...) {
      for (const LocalServer* server : started_) server->stop();
      throw;
    }
  }

 private:
  [[nodiscard]] const LocalServer& proxy() const { return servers_.front(); }

  [[nodiscard]] std::string conninfo(const LocalServer& server) const {
    return local_conninfo(server, "password", cluster_.password());
  }

  void bring_up(const LocalServer& server) {
    const double share =
        static_cast<double>(&server - servers_.data()) / static_cast<double>(servers_.size());
    if (!server.is_running()) {
      bar_.show({"starting", share, server.name()});
      const bool is_durable = std::ranges::count(options_.settings, "fsync=off") == 0;
      if (!server.exists()) server.create(bindir_, cluster_.password_file(), is_durable);
      started_.push_back(&server);
      server.start(bindir_, choose_port(server), options_.settings);
    }
    Database database(conninfo(server));
    database.query("SET client_min_messages = warning");
    database.query("CREATE EXTENSION IF NOT EXISTS " + server.extension() + " CASCADE");
  }

  [[nodiscard]] int choose_port(const LocalServer& server) const {
    const bool is_proxy = &server == &proxy();
    if (is_proxy && options_.port) {
      if (is_port_free(*options_.port)) return *options_.port;
      throw Failure("port " + std::to_string(*options_.port) + " is in use");
    }
    if (server.port() && is_port_free(*server.port())) return *server.port();
    for (int port = is_proxy ? kFirstPort : *proxy().port(); port <= kLastPort; ++port) {
      const auto has_it = [&](const LocalServer& other) { return other.port() == port; };
      if (std::none_of(servers_.begin(), servers_.end(), has_it) && is_port_free(port)) return port;
    }
    throw Failure("found no free port");
  }

  /// Nodes that have moved come first, since add_node needs all the others.
  void register_nodes() const {
    Database database(conninfo(proxy()));
    database.query("SET client_min_messages = error");  // about those that are yet to be updated
    for (const char* sql :
         {"SELECT geoshard.update_node($1, $2) FROM geoshard.nodes "
          "WHERE name = $1 AND port <> $3",
          "SELECT geoshard.add_node($1, $2) "
          "WHERE NOT EXISTS (SELECT FROM geoshard.nodes WHERE name = $1 AND port = $3)"}) {
      for (auto node = servers_.begin() + 1; node != servers_.end(); ++node) {
        database.query(sql, {node->name(), conninfo(*node), std::to_string(*node->port())});
      }
    }
  }

  const LocalCluster& cluster_;
  const StartOptions& options_;
  Path bindir_;
  std::vector<LocalServer> servers_;
  std::vector<const LocalServer*> started_;
  ProgressBar bar_;
};

void print_directions(const LocalCluster& cluster, const Path& directory, bool is_default,
                      Format format) {
  const std::vector<LocalServer> servers = cluster.servers(cluster.node_count());
  const int64_t port = servers.front().port().value();
  if (format == Format::kJson) {
    Records nodes;
    for (auto node = servers.begin() + 1; node != servers.end(); ++node) {
      nodes.push_back({{{"node", node->name()}, {"port", int64_t{node->port().value()}}}});
    }
    print_json({{{"directory", directory.string()},
                 {"conninfo", local_conninfo(servers.front(), "passfile", cluster.passfile())},
                 {"host", LocalServer::kHost},
                 {"port", port},
                 {"dbname", LocalServer::kDatabase},
                 {"user", LocalServer::kUser},
                 {"passfile", cluster.passfile().string()}}},
               {{"nodes", nodes}});
    return;
  }
  std::cout << "A proxy and " << counted(cluster.node_count(), "node") << " are running in "
            << printable(directory.string()) << ". To connect:\n\n"
            << "  export PGHOST=" << LocalServer::kHost << " PGPORT=" << port
            << " PGUSER=" << LocalServer::kUser << " PGDATABASE=" << LocalServer::kDatabase
            << " PGPASSFILE=" << shell_word(cluster.passfile().string()) << "\n  psql\n\n"
            << "The password is in " << printable(cluster.password_file().string())
            << ". To stop:\n\n  geoshard stop"
            << (is_default ? "" : " -D " + shell_word(directory.string())) << '\n';
}

void start_in(const Path& directory, const StartOptions& options, Format format) {
  const LocalCluster cluster(directory);
  const bool is_new = !LocalCluster::is_at(directory);
  try {
    if (is_new) cluster.initialize();
    Starter(cluster, options).run();
  } catch (...) {
    if (is_new) cluster.erase();
    throw;
  }
  print_directions(cluster, directory, options.directory.empty(), format);
}

}  // namespace

Exit start(const StartOptions& options, Format format) {
  const Path directory = cluster_directory(options.directory);
  const InterruptScope interrupts;
  isolate_environment(directory);
  umask(022);  // the servers' account may have to pass through the parents
  const bool is_made = std::filesystem::create_directories(directory);
  umask(077);
  try {
    if (!LocalCluster::is_at(directory)) {
      if (!std::filesystem::is_empty(directory)) {
        throw Failure(hinted(directory.string() + " is not empty, and holds no cluster",
                             "Name a new directory with --directory."));
      }
      prepare_for_servers(directory);
    }
    start_in(directory, options, format);
  } catch (...) {
    if (std::error_code ignored; is_made) std::filesystem::remove(directory, ignored);
    throw;
  }
  return Exit::kSuccess;
}

}  // namespace geoshard::cli
