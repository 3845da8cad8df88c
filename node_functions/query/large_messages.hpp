#pragma once

namespace geoshard::node {

/// From now on this session writes a batch to its client at once. The server would write it in
/// pieces of 8 kB, and those system calls are half the cost of a transfer.
void send_large_messages_whole() noexcept;

}  // namespace geoshard::node
