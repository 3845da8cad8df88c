#include "cli/local/cluster.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <charconv>
#include <random>

#include "cli/failure.hpp"

namespace geoshard::cli {
namespace {

constexpr const char* kMarker = "geoshard_cluster";

Path default_directory() {
  if (getuid() == 0) return "/var/lib/geoshard";  // the servers' account cannot enter root's home
  if (const char* data = std::getenv("XDG_DATA_HOME"); data != nullptr && *data == '/') {
    return Path(data) / "geoshard";
  }
  const char* home = std::getenv("HOME");
  if (home == nullptr || *home != '/') {
    throw Failure(hinted("HOME is not set", "Give --directory."), Exit::kUsage);
  }
  return Path(home) / ".local/share/geoshard";
}

std::string random_password() {
  constexpr std::string_view kAlphabet = "abcdefghijkmnpqrstuvwxyz23456789";
  std::random_device source("/dev/urandom");
  std::string password(24, ' ');
  for (char& c : password) c = kAlphabet[source() % kAlphabet.size()];
  return password;
}

std::string first_line(const Path& file) {
  const std::string text = read_file(file);
  return text.substr(0, text.find('\n'));
}

}  // namespace

Path cluster_directory(const std::string& given) {
  const Path path = std::filesystem::weakly_canonical(
      given.empty() ? default_directory() : std::filesystem::absolute(given));
  return path.has_filename() ? path : path.parent_path();
}

bool LocalCluster::is_at(const Path& directory) {
  return std::filesystem::exists(directory / kMarker);
}

LocalCluster::LocalCluster(Path directory)
    : directory_(std::move(directory)),
      owner_(directory_),
      lock_(open(directory_.c_str(), O_RDONLY | O_DIRECTORY)) {
  if (lock_ < 0) fail_with_errno("open " + directory_.string());
  if (flock(lock_, LOCK_EX | LOCK_NB) == 0) return;
  close(lock_);
  throw Failure("another command is starting or stopping the cluster in " + directory_.string());
}

LocalCluster::~LocalCluster() { close(lock_); }

void LocalCluster::initialize() const {
  const std::string password = random_password();
  write_file(password_file(), password + "\n");
  write_file(passfile(), std::string(LocalServer::kHost) + ":*:*:" + LocalServer::kUser + ":" +
                             password + "\n");
  set_bindir(GEOSHARD_PG_BINDIR);
}

void LocalCluster::erase() const {
  stop();
  // One more, which may be half made. The last goes first, so that a second try finds the rest.
  const std::vector<LocalServer> all = servers(node_count() + 1);
  for (auto server = all.rbegin(); server != all.rend(); ++server) server->erase();
  for (const Path& file : {password_file(), passfile(), directory_ / kMarker}) {
    std::filesystem::remove(file);
  }
}

Path LocalCluster::bindir() const { return first_line(directory_ / kMarker); }

void LocalCluster::set_bindir(const Path& bindir) const {
  write_file(directory_ / kMarker, bindir.string() + "\n");
}

std::string LocalCluster::password() const { return first_line(password_file()); }

int LocalCluster::node_count() const {
  // A lost node must not hide those after it, which would then be left running.
  int count = 0;
  for (const auto& entry : std::filesystem::directory_iterator(directory_)) {
    const std::string name = entry.path().filename();
    int number = 0;
    std::from_chars(name.data() + 1, name.data() + name.size(), number);
    if (number > count && node(number).exists()) count = number;
  }
  return count;
}

std::vector<LocalServer> LocalCluster::servers(int nodes) const {
  std::vector<LocalServer> all{{directory_, "proxy", "geoshard"}};
  for (int number = 1; number <= nodes; ++number) all.push_back(node(number));
  return all;
}

bool LocalCluster::stop() const {
  bool was_running = false;
  for (const LocalServer& server : servers(node_count())) {
    was_running |= server.is_running();
    server.stop();
  }
  return was_running;
}

LocalServer LocalCluster::node(int number) const {
  return {directory_, "n" + std::to_string(number), "geoshard_node"};
}

}  // namespace geoshard::cli
