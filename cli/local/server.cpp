#include "cli/local/server.hpp"

#include <sys/wait.h>

#include <sstream>
#include <thread>

#include "cli/interrupt.hpp"

namespace geoshard::cli {
namespace {

constexpr int kPidLine = 1;
constexpr int kStatusLine = 8;
constexpr std::chrono::milliseconds kPollInterval(20);
constexpr std::chrono::seconds kStopPatience(60);

/// Tells a server from a process that has been given its id since.
bool works_in(pid_t pid, const Path& directory) {
  std::error_code ignored;
  return std::filesystem::equivalent("/proc/" + std::to_string(pid) + "/cwd", directory, ignored);
}

}  // namespace

LocalServer::LocalServer(const Path& cluster, std::string name, std::string extension)
    : name_(std::move(name)), extension_(std::move(extension)), data_(cluster / name_) {}

std::optional<int> LocalServer::port() const {
  const int port = std::atoi(read_file(beside(".port")).c_str());
  return port > 0 ? std::optional(port) : std::nullopt;
}

void LocalServer::create(const Path& bindir, const Path& password_file, bool is_durable) const {
  const Path draft = beside(".new");
  std::filesystem::remove_all(draft);
  const std::streamoff log_start = log_size();
  std::vector<std::string> command{bindir / "initdb",
                                   "--pgdata=" + draft.string(),
                                   "--pwfile=" + password_file.string(),
                                   std::string("--username=") + kUser,
                                   "--auth=scram-sha-256",
                                   "--encoding=UTF8",
                                   "--locale=C.UTF-8",
                                   "--no-instructions"};
  if (!is_durable) command.emplace_back("--no-sync");
  const pid_t child = spawn(command, data_.parent_path(), beside(".log"));
  if (int status = 0; waitpid(child, &status, 0) != child || status != 0) {
    throw Failure("cannot create " + name_ + ":\n" + read_file(beside(".log"), log_start));
  }
  write_file(draft / "postgresql.conf",
             "cluster_name = '" + name_ + "'\nlisten_addresses = '" + kHost +
                 "'\nunix_socket_directories = ''\nshared_preload_libraries = '" + extension_ +
                 "'\nmax_prepared_transactions = 100\n",
             std::ios::app);
  std::filesystem::rename(draft, data_);
}

void LocalServer::start(const Path& bindir, int port,
                        const std::vector<std::string>& settings) const {
  std::vector<std::string> command{bindir / "postgres", "-D", data_};
  for (const std::string& setting : settings) command.insert(command.end(), {"-c", setting});
  command.insert(command.end(), {"-p", std::to_string(port)});
  write_file(beside(".port"), std::to_string(port) + "\n");
  const std::streamoff log_start = log_size();
  const pid_t child = spawn(command, data_, beside(".log"));
  for (;; std::this_thread::sleep_for(kPollInterval)) {
    if (waitpid(child, nullptr, WNOHANG) == child) {
      throw Failure(name_ + " did not start:\n" + read_file(beside(".log"), log_start));
    }
    if (postmaster() != child) continue;  // until then, stop() would not find it
    if (lock_file_line(kStatusLine).starts_with("ready")) return;
    InterruptScope::check();
  }
}

void LocalServer::stop() const {
  const std::optional<pid_t> pid = postmaster();
  if (!pid) return;
  if (kill(*pid, SIGINT) != 0 && errno != ESRCH) fail_with_errno("stop " + name_);
  const auto deadline = std::chrono::steady_clock::now() + kStopPatience;
  while (works_in(*pid, data_)) {
    if (std::chrono::steady_clock::now() > deadline) {
      throw Failure(hinted(name_ + " has not stopped yet", "See " + beside(".log").string() + "."));
    }
    std::this_thread::sleep_for(kPollInterval);
  }
}

void LocalServer::erase() const {
  for (const char* suffix : {".new", ".log", ".port", ""}) {
    std::filesystem::remove_all(beside(suffix));
  }
}

std::optional<pid_t> LocalServer::postmaster() const {
  const pid_t pid = std::atoi(lock_file_line(kPidLine).c_str());
  return pid > 0 && works_in(pid, data_) ? std::optional(pid) : std::nullopt;
}

std::string LocalServer::lock_file_line(int number) const {
  std::istringstream lines(read_file(data_ / "postmaster.pid"));
  std::string line;
  for (int i = 0; i < number; ++i) {
    if (!std::getline(lines, line)) return "";
  }
  return line;
}

std::streamoff LocalServer::log_size() const {
  std::error_code error;
  const uintmax_t size = std::filesystem::file_size(beside(".log"), error);
  return error ? 0 : static_cast<std::streamoff>(size);
}

}  // namespace geoshard::cli
