#pragma once

#include <stdexcept>
#include <string>
#include <utility>

namespace geoshard::cli {

/// Scripts rely on these numbers.
enum class Exit : int {
  kSuccess = 0,
  kError = 1,
  kUsage = 2,
  kNoProxy = 3,
  kNodeDown = 4,
  kDamage = 5,
  kInterrupted = 130,
};

struct Failure : std::runtime_error {
  explicit Failure(const std::string& message, Exit exit_code = Exit::kError,
                   std::string server_code = "")
      : std::runtime_error(message), exit(exit_code), sqlstate(std::move(server_code)) {}

  Exit exit;
  std::string sqlstate;  // empty unless the server gave one
};

/// In the form that libpq gives to the server's hints.
inline std::string hinted(const std::string& message, const std::string& hint) {
  return message + "\nHINT:  " + hint;
}

}  // namespace geoshard::cli
