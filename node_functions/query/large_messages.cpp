#include "node_functions/query/large_messages.hpp"

#include "extension/pg/rows/row_codec.hpp"

extern "C" {
#include <libpq/libpq.h>
}

namespace geoshard::node {
namespace {

constexpr size_t kServerBufferSize = 8192;
/// The buffer never shrinks, so it is not grown for the odd huge geometry.
constexpr size_t kLargestWhole = 4 * pg::kBatchSize;

const PQcommMethods* socket_methods = nullptr;
PQcommMethods own_methods;

int put_message(char type, const char* body, size_t size) SERVER_STYLE {
  if (size <= kServerBufferSize || size > kLargestWhole) {
    return socket_methods->putmessage(type, body, size);
  }
  // Unlike putmessage, this grows the buffer to fit. It calls back to put the message there.
  PqCommMethods = socket_methods;
  socket_methods->putmessage_noblock(type, body, size);
  PqCommMethods = &own_methods;
  return socket_methods->flush();
}

}  // namespace

void send_large_messages_whole() noexcept {
  if (socket_methods != nullptr || MyProcPort == nullptr) return;
  socket_methods = PqCommMethods;
  own_methods = *socket_methods;
  own_methods.putmessage = put_message;
  PqCommMethods = &own_methods;
}

}  // namespace geoshard::node
