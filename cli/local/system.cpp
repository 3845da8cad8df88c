#include "cli/local/system.hpp"

#include <fcntl.h>
#include <grp.h>
#include <netinet/in.h>
#include <pwd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>

#include "cli/failure.hpp"

namespace geoshard::cli {
namespace {

struct stat status_of(const Path& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) fail_with_errno("reach " + path.string());
  return status;
}

}  // namespace

ActingAsOwner::ActingAsOwner(const Path& directory) {
  const uid_t owner = status_of(directory).st_uid;
  if (getuid() != 0) {
    if (owner == getuid()) return;
    throw Failure(hinted(directory.string() + " belongs to another user",
                         "Run this as that user or as root."));
  }
  const passwd* account = getpwuid(owner);
  if (account == nullptr || owner == 0) {
    throw Failure(directory.string() + " must belong to an account other than root");
  }
  if (setgroups(0, nullptr) != 0 || setegid(account->pw_gid) != 0 || seteuid(owner) != 0) {
    fail_with_errno(std::string("act as ") + account->pw_name);
  }
  if (faccessat(AT_FDCWD, directory.c_str(), X_OK, AT_EACCESS) == 0) return;
  if (seteuid(0) != 0) fail_with_errno("act as root");
  throw Failure(hinted(std::string("the servers run as ") + account->pw_name +
                           ", who cannot reach " + directory.string(),
                       "Choose a directory whose parents are open to all."));
}

ActingAsOwner::~ActingAsOwner() {
  if (seteuid(getuid()) != 0 || setegid(getgid()) != 0) std::abort();
}

void prepare_for_servers(const Path& directory) {
  std::filesystem::permissions(directory, std::filesystem::perms::owner_all);
  if (status_of(directory).st_uid != 0) return;
  const passwd* account = getpwnam("postgres");
  if (account == nullptr) account = getpwnam("nobody");
  if (account == nullptr) throw Failure("there is no account postgres to run the servers");
  if (chown(directory.c_str(), account->pw_uid, account->pw_gid) != 0) {
    fail_with_errno("give " + directory.string() + " to " + account->pw_name);
  }
}

pid_t spawn(const std::vector<std::string>& command, const Path& directory, const Path& log) {
  std::vector<char*> arguments;
  for (const std::string& word : command) arguments.push_back(const_cast<char*>(word.c_str()));
  arguments.push_back(nullptr);
  const pid_t child = fork();
  if (child < 0) fail_with_errno("run " + command.front());
  if (child > 0) return child;

  const gid_t group = getegid();
  const uid_t user = geteuid();
  if (setsid() >= 0 && setresgid(group, group, group) == 0 && setresuid(user, user, user) == 0 &&
      dup2(open("/dev/null", O_RDONLY), STDIN_FILENO) >= 0 &&
      dup2(open(log.c_str(), O_WRONLY | O_CREAT | O_APPEND, 0600), STDOUT_FILENO) >= 0 &&
      dup2(STDOUT_FILENO, STDERR_FILENO) >= 0 && chdir(directory.c_str()) == 0) {
    // A server would keep our lock, and our caller's pipes, open for as long as it runs.
    closefrom(STDERR_FILENO + 1);
    execv(arguments.front(), arguments.data());
  }
  std::perror(arguments.front());
  _exit(127);
}

bool is_port_free(int port) {
  const int probe = socket(AF_INET, SOCK_STREAM, 0);
  if (probe < 0) fail_with_errno("open a socket");
  const int yes = 1;
  setsockopt(probe, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);  // as the server does
  const sockaddr_in address{.sin_family = AF_INET,
                            .sin_port = htons(static_cast<uint16_t>(port)),
                            .sin_addr = {htonl(INADDR_LOOPBACK)}};
  const bool is_free =
      bind(probe, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
  close(probe);
  return is_free;
}

}  // namespace geoshard::cli
