#pragma once

// Which work goes on while the servers, or the proxy's library and extension, differ in version.

#include "extension/pg/remote/connection.hpp"

namespace geoshard::proxy {

/// While one exists, the session's connections take nodes of any version. It is for what must
/// repair a cluster in the middle of an upgrade.
class AnyVersion {
 public:
  AnyVersion();
  ~AnyVersion();
  AnyVersion(const AnyVersion&) = delete;
  AnyVersion& operator=(const AnyVersion&) = delete;
};

/// Within an AnyVersion, and for pg_dump: a whole table can be read across one release, which the
/// upgrade test holds us to.
bool accepts_any_version();

/// What is wrong if the extension in this database is not that of the library.
std::optional<Error> proxy_version_fault();

/// For a connection that lives outside the session's transaction, and so outside these rules: one
/// that watches a node, or finishes what is prepared there.
pg::NodeAddress address_for_any_version(const std::string& node);

}  // namespace geoshard::proxy
