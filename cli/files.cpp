#include "cli/files.hpp"

#include <cstring>
#include <fstream>
#include <sstream>

#include "cli/failure.hpp"

namespace geoshard::cli {

void fail_with_errno(const std::string& action) {
  throw Failure("cannot " + action + ": " + std::strerror(errno));
}

std::string read_file(const Path& path, std::streamoff from) {
  std::ifstream file(path);
  std::ostringstream text;
  text << file.seekg(from).rdbuf();
  return text.str();
}

void write_file(const Path& path, const std::string& text, std::ios::openmode mode) {
  std::ofstream file(path, mode);
  if (!(file << text).flush()) fail_with_errno("write " + path.string());
}

}  // namespace geoshard::cli
