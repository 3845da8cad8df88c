#include "proxy/dispatch/fragment_reader.hpp"

#include <algorithm>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/monitor/counters.hpp"

namespace geoshard::proxy {

NodeStream NodeStream::open(NodeId node, std::string_view query, Snapshot snapshot) {
  ConnectionPtr connection = connection_for_read(node);
  pg::ReplyPtr reply =
      connection->send({.sql = packed(query),
                        .parameters = {pg::Parameter::bytes(encode_view(snapshot))},
                        .streams = true});
  return {node, std::move(connection), std::move(reply)};
}

bool NodeStream::is_ready() const {
  reply_->check();
  return !reply_->batches.empty() || reply_->is_complete;
}

std::optional<std::string> NodeStream::next() {
  pg::wait_until([&] { return is_ready(); });
  if (reply_->batches.empty()) return std::nullopt;
  std::string batch = reply_->batches.pop();
  const BatchParser header(batch, 0);
  connection_->traffic().rows_received += header.rows_left();
  if (!header.trailer().empty()) {
    statistics_ = NodeStatistics::decode(header.trailer());
    count_query(node_, *statistics_);
  }
  return batch;
}

void NodeStream::abandon() {
  if (!reply_->is_complete) abandon_read(connection_, reply_);
  reply_->batches.clear();
}

std::optional<std::string> next_batch_of_any(std::span<NodeStream> streams) {
  // In turn, so that no node is kept waiting by a faster one.
  static size_t turn = 0;
  std::optional<std::string> batch;
  pg::wait_until([&] {
    bool any_pending = false;
    ++turn;
    for (size_t i = 0; i < streams.size(); ++i) {
      NodeStream& stream = streams[(turn + i) % streams.size()];
      if (!stream.is_ready()) {
        any_pending = true;
      } else if (!batch) {
        batch = stream.next();
      }
    }
    return batch || !any_pending;
  });
  return batch;
}

bool FragmentReader::next(Datum* values, bool* nulls) {
  while (!decoder_.next(values, nulls)) {
    pg::check_for_interrupts();
    auto batch = next_batch_of_any(streams_);
    if (!batch) return false;
    decoder_.open(std::move(*batch));
  }
  return true;
}

void FragmentReader::for_each(const std::function<void(const Datum*, const bool*)>& visit) {
  std::vector<Datum> values(columns_);
  const auto nulls = std::make_unique<bool[]>(columns_);
  MemoryContext context = pg::call([] {
    return AllocSetContextCreate(CurrentMemoryContext, "geoshard row", ALLOCSET_DEFAULT_SIZES);
  });
  for (const pg::ContextScope scope(context); next(values.data(), nulls.get());) {
    visit(values.data(), nulls.get());
    pg::call(MemoryContextReset, context);
  }
  pg::call(MemoryContextDelete, context);
}

}  // namespace geoshard::proxy
