#include "proxy/membership/version_policy.hpp"

#include "extension/pg/remote/node_address.hpp"
#include "proxy/catalog/sql.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/guc.h>
}

namespace geoshard::proxy {
namespace {

int open_scopes = 0;

}  // namespace

AnyVersion::AnyVersion() { ++open_scopes; }
AnyVersion::~AnyVersion() { --open_scopes; }

bool accepts_any_version() {
  return open_scopes > 0 || (XactReadOnly && std::string_view(application_name) == "pg_dump");
}

std::optional<Error> proxy_version_fault() {
  const pg::Versions own = pg::Versions::here(kExtension);
  if (own.extension == own.library) return std::nullopt;
  return Error(sqlstate::kObjectNotInPrerequisiteState, "the proxy runs geoshard " + own.library +
                                                            ", but its extension is at " +
                                                            own.extension)
      .with_hint("Run ALTER EXTENSION geoshard UPDATE in this database.");
}

pg::NodeAddress address_for_any_version(const std::string& node) {
  pg::NodeAddress address = pg::read_node_address(node, pg::server_name_on_proxy(node), InvalidOid);
  address.accepts_any_version = true;
  return address;
}

}  // namespace geoshard::proxy
