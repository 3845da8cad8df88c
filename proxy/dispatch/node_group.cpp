#include "proxy/dispatch/node_group.hpp"

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/dispatch/forwarded_settings.hpp"

namespace geoshard::proxy {

int64_t new_stash() {
  static int64_t last = 0;
  return ++last;
}

NodeGroup::NodeGroup(std::span<const NodeId> nodes) {
  const std::vector<pg::Statement> settings = forwarded_settings();
  for (const NodeId node : nodes) targets_.push_back({node, connection_for_read(node)});
  for (Target& target : targets_) {
    target.reply = target.connection->begin_group();
    for (const pg::Statement& setting : settings) target.connection->add(setting);
  }
}

void NodeGroup::stash(size_t node, int64_t stash, std::string batch) {
  Target& target = targets_[node];
  if (std::exchange(target.has_stashed, true)) pg::flush(*target.connection);
  target.connection->add(
      {.sql = "SELECT FROM geoshard_node.stash($1, $2)",
       .parameters = {pg::Parameter::number(stash), pg::Parameter::bytes(std::move(batch))},
       .prepare = true});
}

void NodeGroup::stash_everywhere(int64_t number, const pg::Spool& batches, Contents contents) {
  for (size_t i = 0; i < batches.size(); ++i) {
    const std::string batch = batches.at(i);
    const uint32_t rows = contents == Contents::kRows ? BatchParser(batch, 0).rows_left() : 0;
    for (size_t node = 0; node < targets_.size(); ++node) {
      targets_[node].connection->traffic().rows_sent += rows;
      stash(node, number, batch);
    }
  }
}

NodeStream NodeGroup::run(size_t node, std::string_view query, const std::string& view,
                          const std::string& request) {
  const Target& target = targets_[node];
  target.connection->add({.sql = packed(query),
                          .parameters = {pg::Parameter::bytes(view), pg::Parameter::bytes(request)},
                          .streams = true});
  target.connection->end_group();
  return {target.node, target.connection, target.reply};
}

}  // namespace geoshard::proxy
