#include "extension/pg/remote/session_options.hpp"

#include <cctype>

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/connection.hpp"

extern "C" {
#include <access/xact.h>
#include <mb/pg_wchar.h>
}

namespace geoshard::pg {
namespace {

constexpr const char* kPinnedSettings =
    " -c TimeZone=UTC -c DateStyle=ISO -c IntervalStyle=postgres -c extra_float_digits=3"
    " -c bytea_output=hex -c standard_conforming_strings=on -c transform_null_equals=off"
    " -c array_nulls=on -c default_transaction_isolation=read\\ committed"
    // The proxy's session has the user's limits. When it hangs up, the node must stop working.
    " -c statement_timeout=0 -c lock_timeout=0 -c idle_in_transaction_session_timeout=0"
    " -c idle_session_timeout=0 -c client_connection_check_interval=250"
    // PostGIS's declared costs would have nearly every query compiled, to no gain.
    " -c jit=off";

/// Some PostGIS functions name spatial_ref_sys without its schema. Outside a transaction the
/// catalog cannot be read, and the last answer serves.
const std::string& search_path() {
  static std::string path = "pg_catalog";
  const char* schema = call([]() -> const char* {
    const Postgis* postgis = IsTransactionState() ? find_postgis() : nullptr;
    return postgis != nullptr ? quote_identifier(get_namespace_name(postgis->schema)) : nullptr;
  });
  if (schema != nullptr) path = std::string("pg_catalog,") + schema;
  return path;
}

std::string escaped(const std::string& value) {
  std::string out;
  for (const char c : value) {
    if (c == '\\' || std::isspace(static_cast<unsigned char>(c)) != 0) out += '\\';
    out += c;
  }
  return out;
}

ConnectionOptions with_settings(ConnectionOptions options, bool is_read_only,
                                const std::string& path, const std::string& handshake) {
  std::string settings;
  for (auto& [keyword, value] : options) {
    if (keyword == "options") settings = value;
    // libpq would take a session that we have made read-only for one on a standby.
    if (keyword == "target_session_attrs" && value == "read-write") value = "primary";
  }
  settings += kPinnedSettings + (" -c search_path=" + escaped(path)) + " -c " + escaped(handshake);
  settings += std::string(" -c default_transaction_read_only=") + (is_read_only ? "on" : "off");
  // A peer's fetch, or a wait for a commit, is then as patient as the user's session.
  settings += " -c geoshard.node_timeout=" + std::to_string(node_timeout().count());

  // Of two values for one keyword libpq takes the later, so the user may override only these.
  const std::string seconds = std::to_string(node_timeout().count() / 1000 + 1);
  options.insert(options.begin(), {{"fallback_application_name", "geoshard"},
                                   {"keepalives_idle", seconds},
                                   {"keepalives_interval", "1"}});
  options.emplace_back("options", settings);
  options.emplace_back("client_encoding", GetDatabaseEncodingName());
  return options;
}

}  // namespace

ConnectionOptions with_session_options(ConnectionOptions options, bool is_read_only) {
  return with_settings(std::move(options), is_read_only, search_path(),
                       std::string(kInstalledVersionsSetting) + "=?");
}

ConnectionOptions with_plproxy_options(ConnectionOptions options, const std::string& node) {
  return with_settings(std::move(options), false, search_path() + ",public",
                       std::string(kRequiredVersionSetting) + "=" + library_version() + " " + node);
}

}  // namespace geoshard::pg
