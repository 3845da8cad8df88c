#include "extension/pg/remote/node_address.hpp"

extern "C" {
#include <commands/defrem.h>
#include <foreign/foreign.h>
#include <utils/inval.h>
#include <utils/syscache.h>
}

namespace geoshard::pg {

NodeAddress read_node_address(const std::string& node, const std::string& server, Oid role) {
  const ForeignServer* found = call(GetForeignServerByName, server.c_str(), true);
  if (found == nullptr) {
    throw Error(sqlstate::kUndefinedObject, "node \"" + node + "\" does not exist")
        .with_hint("The view geoshard.nodes on the proxy lists the nodes.");
  }
  const UserMapping* mapping = call(GetUserMapping, role, found->serverid);
  // Whoever chose the address vouches for it.
  NodeAddress address{.node = node, .requires_password = !call(superuser_arg, found->owner)};
  for (const List* options : {found->options, mapping->options}) {
    for (auto* option : each<DefElem>(options)) {
      address.options.emplace_back(option->defname, call(defGetString, option));
    }
  }
  return address;
}

uint64_t node_address_generation() {
  static uint64_t generation = 0;
  if (generation == 0) {
    for (const int cache : {FOREIGNSERVEROID, USERMAPPINGOID}) {
      call(
          CacheRegisterSyscacheCallback, cache, [](Datum, int, uint32) { ++generation; }, Datum{0});
    }
    generation = 1;
  }
  return generation;
}

}  // namespace geoshard::pg
