// What add_node asks of a node.

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/address_store.hpp"
#include "extension/pg/remote/node_address.hpp"
#include "extension/pg/remote/wait.hpp"

using namespace geoshard;

namespace {

std::string text_argument(FunctionCallInfo fcinfo, int number) {
  return std::string(pg::varlena_bytes(PG_GETARG_DATUM(number)));
}

}  // namespace

GEOSHARD_FUNCTION(geoshard_store_peer) {
  pg::store_address("geoshard_node", pg::server_name_on_node(text_argument(fcinfo, 0)), GetUserId(),
                    pg::parse_conninfo(text_argument(fcinfo, 1)));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_drop_peer) {
  pg::drop_address(pg::server_name_on_node(text_argument(fcinfo, 0)));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_greet_peer) {
  const std::string peer = text_argument(fcinfo, 0);
  pg::NodeAddress address = pg::read_node_address(peer, pg::server_name_on_node(peer), GetUserId());
  address.accepts_any_version = true;  // update_node must work during an upgrade
  pg::Connection connection(std::move(address));
  const pg::ReplyPtr reply = connection.send({"SELECT geoshard_node.instance()"});
  const std::string instance = pg::await(reply).rows.at(0).at(0).value();
  PG_RETURN_TEXT_P(pg::call(cstring_to_text, instance.c_str()));
}
