// The PL/Proxy cluster "geoshard". Its partitions are the nodes, in the order of their ids.

#include <libpq-fe.h>

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/address_store.hpp"
#include "extension/pg/remote/node_address.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/membership/version_policy.hpp"

extern "C" {
#include <common/hashfn.h>
#include <funcapi.h>
}

namespace geoshard::proxy {
namespace {

/// PL/Proxy would otherwise connect under the name of the current role.
void add_default_user(pg::ConnectionOptions& options) {
  const auto is_user = [](const auto& option) { return option.first == "user"; };
  if (std::any_of(options.begin(), options.end(), is_user)) return;
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> defaults(PQconndefaults(),
                                                                              PQconninfoFree);
  for (const auto* option = defaults.get(); option != nullptr && option->keyword != nullptr;
       ++option) {
    if (std::string_view(option->keyword) == "user" && option->val != nullptr) {
      options.emplace_back("user", option->val);
    }
  }
}

std::string connection_string(const Member& node) {
  pg::ConnectionOptions options =
      pg::read_node_address(node.name, pg::server_name_on_proxy(node.name), InvalidOid).options;
  add_default_user(options);
  return pg::format_conninfo(pg::with_plproxy_options(std::move(options), node.name));
}

/// They hold passwords, and lead to the nodes as the role that may do anything there.
std::vector<std::string> partitions(FunctionCallInfo fcinfo) {
  const std::string name(PG_NARGS() > 0 ? pg::varlena_bytes(PG_GETARG_DATUM(0)) : "geoshard");
  if (name != "geoshard") {
    throw Error(sqlstate::kUndefinedObject, "PL/Proxy cluster \"" + name + "\" does not exist");
  }
  if (!pg::call(superuser)) {
    throw Error(sqlstate::kInsufficientPrivilege,
                "permission denied for PL/Proxy cluster \"geoshard\"")
        .with_hint(
            "Use geoshard.distribute_function, which checks its callers' privileges, or have a "
            "superuser declare this function SECURITY DEFINER.");
  }
  if (const auto fault = proxy_version_fault()) throw Error(*fault);
  require_nodes();
  std::vector<std::string> all;
  for (const Member& node : read_nodes()) all.push_back(connection_string(node));
  return all;
}

}  // namespace
}  // namespace geoshard::proxy

using namespace geoshard;

/// PL/Proxy asks at every call, and reloads the partitions when the answer changes.
GEOSHARD_FUNCTION(geoshard_cluster_version) {
  std::string all;
  for (const std::string& partition : proxy::partitions(fcinfo)) all += partition + "\n";
  PG_RETURN_UINT32(
      hash_bytes(reinterpret_cast<const unsigned char*>(all.data()), static_cast<int>(all.size())));
}

GEOSHARD_FUNCTION(geoshard_cluster_partitions) {
  pg::call(InitMaterializedSRF, fcinfo, MAT_SRF_USE_EXPECTED_DESC);
  const auto* result = reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo);
  for (const std::string& partition : proxy::partitions(fcinfo)) {
    pg::call([&] {
      Datum value = CStringGetTextDatum(partition.c_str());
      bool is_null = false;
      tuplestore_putvalues(result->setResult, result->setDesc, &value, &is_null);
    });
  }
  return Datum{0};
}
