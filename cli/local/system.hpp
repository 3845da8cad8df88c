#pragma once

// What a local cluster needs from the operating system.

#include <sys/types.h>

#include <string>
#include <vector>

#include "cli/files.hpp"

namespace geoshard::cli {

/// PostgreSQL refuses to run as root. So while one of these exists, root acts as the owner of the
/// directory, and cannot be led astray by that owner's links. For others it does nothing.
class ActingAsOwner {
 public:
  explicit ActingAsOwner(const Path& directory);
  ~ActingAsOwner();
  ActingAsOwner(const ActingAsOwner&) = delete;
  ActingAsOwner& operator=(const ActingAsOwner&) = delete;
};

/// Makes it private. If it is root's, it goes to the account postgres, or else to nobody.
void prepare_for_servers(const Path& directory);

/// Starts a program in a session of its own, with its output appended to `log`.
pid_t spawn(const std::vector<std::string>& command, const Path& directory, const Path& log);

bool is_port_free(int port);

}  // namespace geoshard::cli
