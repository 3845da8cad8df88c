#include "proxy/distribute/fragment_loader.hpp"

#include <algorithm>

#include "extension/core/hilbert.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"

namespace geoshard::proxy {

FragmentLoader::FragmentLoader(const FragmentDefinition& definition, std::vector<Fragment> targets,
                               std::span<const NodeId> every_node)
    : definition_(definition), targets_(std::move(targets)) {
  std::vector<Oid> types = definition.columns().types_with_row_id();
  types.insert(types.end(), {INT8OID, INT4OID});  // the key and the target's number
  values_.resize(types.size());
  nulls_ = std::make_unique<bool[]>(types.size());

  for (size_t i = 0; i < targets_.size(); ++i) {
    const NodeId node = targets_[i].node;
    auto stream = std::find_if(streams_.begin(), streams_.end(),
                               [&](const Stream& other) { return other.node == node; });
    if (stream == streams_.end()) stream = streams_.insert(stream, {node, pg::RowEncoder(types)});
    routes_.push_back({static_cast<size_t>(stream - streams_.begin()),
                       static_cast<int32_t>(stream->targets.size())});
    stream->targets.push_back(i);
  }

  for (Stream& stream : streams_) {
    for (const NodeId node : stream.node == kEveryNode ? every_node : std::span(&stream.node, 1)) {
      stream.connections.push_back(connection_for_write(node));
    }
    std::vector<pg::Statement> group;
    std::string storages;
    for (const size_t target : stream.targets) {
      const int64_t storage = targets_[target].storage;
      for (std::string& sql : definition.before_load(storage)) group.push_back({std::move(sql)});
      storages += (storages.empty() ? "{" : ",") + std::to_string(storage);
    }
    group.push_back(
        {"SELECT geoshard_node.begin_load($1, $2)",
         {pg::Parameter::text(storages + "}"), pg::Parameter::number(definition.geom_position())}});
    send(stream, group);
  }
}

void FragmentLoader::add(size_t target, const Position& position, const Datum* values,
                         const bool* nulls) {
  const Route& route = routes_[target];
  const size_t count = definition_.columns().types.size();
  std::copy_n(values, count, values_.begin());
  std::copy_n(nulls, count, nulls_.get());
  values_[count] = Int64GetDatum(position.row_id);
  values_[count + 1] = Int64GetDatum(position.key);
  values_[count + 2] = Int32GetDatum(route.number);

  Stream& stream = streams_[route.stream];
  stream.encoder.add(values_.data(), nulls_.get());
  if (stream.encoder.size() >= pg::kBatchSize) send_batch(stream);
}

void FragmentLoader::add_cloned(size_t target, const Position& position, const Datum* values,
                                const bool* nulls) {
  // A node sorts by key and wants one fragment's rows after another, but a copy's key lies in some
  // other range. The bits that make way for the fragment's number tell only close rows apart.
  constexpr int kNumberBits = 16;
  const int64_t order = int64_t{routes_[target].number} << (2 * kMaxHilbertOrder - kNumberBits) |
                        position.key >> kNumberBits;
  add(target, {order, position.row_id}, values, nulls);
}

void FragmentLoader::add_on_nodes(const std::function<pg::Statement(NodeId)>& statement_for) {
  for (Stream& stream : streams_) send(stream, {statement_for(stream.node)});
}

void FragmentLoader::send(Stream& stream, const std::vector<pg::Statement>& group) {
  for (const ConnectionPtr& connection : stream.connections) {
    replies_.push_back(connection->send(group));
  }
}

void FragmentLoader::send_batch(Stream& stream) {
  for (const ConnectionPtr& connection : stream.connections) {
    connection->traffic().rows_sent += stream.encoder.rows();
  }
  send(stream, {{"SELECT geoshard_node.load_rows($1)",
                 {pg::Parameter::bytes(std::string(stream.encoder.finish()))}}});
  for (const ConnectionPtr& connection : stream.connections) pg::flush(*connection);

  // Reading the replies now and then stops a load that has failed, and bounds their memory.
  const size_t most_unanswered = 64 * streams_.size() * stream.connections.size();
  if (replies_.size() > most_unanswered) {
    pg::await(std::span(replies_).first(replies_.size() / 2));
    replies_.erase(replies_.begin(), replies_.begin() + std::ssize(replies_) / 2);
  }
}

void FragmentLoader::end_rows() {
  for (Stream& stream : streams_) {
    if (stream.encoder.rows() > 0) send_batch(stream);
    std::vector<pg::Statement> group{{"SELECT * FROM geoshard_node.finish_load()"}};
    for (const size_t target : stream.targets) {
      for (std::string& sql : definition_.after_load(targets_[target].storage)) {
        group.push_back({std::move(sql)});
      }
    }
    send(stream, group);
    stream.summaries = replies_.back();
  }
  for (const Stream& stream : streams_) {
    for (const ConnectionPtr& connection : stream.connections) pg::flush(*connection);
  }
}

bool FragmentLoader::is_answered() const {
  return std::ranges::all_of(replies_, &pg::Reply::is_complete) ||
         std::ranges::any_of(replies_, [](const auto& reply) { return reply->error.has_value(); });
}

std::vector<Fragment> FragmentLoader::await_fragments() {
  pg::await(replies_);
  for (const Stream& stream : streams_) {
    for (size_t i = 0; i < stream.targets.size(); ++i) {
      const pg::TextRow& summary = stream.summaries->rows.at(i);
      Fragment& fragment = targets_[stream.targets[i]];
      fragment.rows = std::stoll(summary.at(0).value());
      fragment.bytes = std::stoll(summary.at(1).value());
      fragment.cover = Cover::decode(from_hex(summary.at(2).value()));
    }
  }
  return std::move(targets_);
}

}  // namespace geoshard::proxy
