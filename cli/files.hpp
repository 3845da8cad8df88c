#pragma once

#include <filesystem>
#include <string>

namespace geoshard::cli {

using Path = std::filesystem::path;

/// A Failure with the text of errno.
[[noreturn]] void fail_with_errno(const std::string& action);

/// Empty if the file cannot be read.
std::string read_file(const Path& path, std::streamoff from = 0);
void write_file(const Path& path, const std::string& text,
                std::ios::openmode mode = std::ios::trunc);

}  // namespace geoshard::cli
