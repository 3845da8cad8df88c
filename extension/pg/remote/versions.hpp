#pragma once

// The servers of a cluster run one version of geoshard. A connection learns a node's as it starts,
// at no round trip, through two settings that node_functions/membership/handshake.cpp defines.

#include <optional>
#include <string>
#include <string_view>

#include "extension/core/error.hpp"

namespace geoshard::pg {

/// A client sets it to anything, and the node reports it back as Versions::encode gives it.
inline constexpr const char* kInstalledVersionsSetting = "geoshard.installed_versions";
/// For a client that cannot look at the report: a version, a space and the node's name. The node
/// refuses the connection unless it has that version.
inline constexpr const char* kRequiredVersionSetting = "geoshard.required_version";

struct Versions {
  std::string library;    // empty unless it is preloaded
  std::string extension;  // empty unless it is in the database

  /// This server's. It reads the catalog.
  static Versions here(const char* extension_name);

  [[nodiscard]] std::string encode() const { return library + " " + extension; }
  static Versions decode(std::string_view text);
};

const char* library_version();

/// What keeps a node with these versions from serving a library of the version `required`.
std::optional<Error> version_fault(const std::string& node, const Versions& found,
                                   const std::string& required = library_version());

}  // namespace geoshard::pg
