#include "proxy/rtree_join/master.hpp"

#include <map>

#include "extension/core/rtree_join/heuristics.hpp"
#include "extension/pg/postgis.hpp"

namespace geoshard::proxy {
namespace {

using rtree_join::MessageHeader;
using rtree_join::Worker;

constexpr size_t kMostEstimatesKept = 32;

/// For queries that return one bytea, which is never NULL.
void for_each_value(std::span<NodeStream> streams,
                    const std::function<void(std::string_view)>& visit) {
  const Oid type[] = {BYTEAOID};
  pg::RowDecoder decoder(type);
  while (auto batch = next_batch_of_any(streams)) {
    decoder.open(std::move(*batch));
    Datum value = 0;
    for (bool is_null = false; decoder.next(&value, &is_null);) {
      visit(is_null ? std::string_view() : pg::varlena_bytes(value));
    }
  }
}

}  // namespace

RTreeMaster::RTreeMaster(rtree_join::Request request, QueryTree anchor, QueryTree partner,
                         Snapshot snapshot)
    : request_(std::move(request)),
      anchor_(std::move(anchor)),
      partner_(std::move(partner)),
      stale_parts_(anchor_.stale_parts() + partner_.stale_parts()),
      view_(encode_view(snapshot)) {}

rtree_join::Estimate RTreeMaster::estimate() {
  static std::map<std::string, rtree_join::Estimate> known;
  request_.anchor.tree = anchor_.describe();
  request_.partner.tree = partner_.describe();
  const std::string request = request_.encode();
  if (const auto found = known.find(request); found != known.end()) return found->second;

  // That node has rows of the anchor, so the join would need it in any case.
  const NodeId node[] = {request_.nodes[request_.anchor.parts.at(0).home]};
  NodeStream stream[] = {
      NodeGroup(node).run(0, "SELECT geoshard_node.estimate_candidates($2)", view_, request)};
  rtree_join::Estimate estimate;
  for_each_value(stream, [&](auto bytes) { estimate = rtree_join::Estimate::decode(bytes); });
  estimate.loads.resize(request_.nodes.size());
  if (known.size() == kMostEstimatesKept) known.clear();
  return known[request] = estimate;
}

void RTreeMaster::start_filters() {
  pg::Spool anchor_pages;
  pg::Spool partner_pages;
  const auto complete = [&](QueryTree& tree, pg::Spool& pages, rtree_join::Side& side) {
    tree.pack_stale_parts(pages);
    side.tree = tree.describe();
    side.packed_pages = new_stash();
    bytes_shipped_ += pages.bytes() * request_.nodes.size();
  };
  complete(anchor_, anchor_pages, request_.anchor);
  complete(partner_, partner_pages, request_.partner);
  request_.stash = new_stash();

  NodeGroup group(request_.nodes);
  group.stash_everywhere(request_.anchor.packed_pages, anchor_pages, NodeGroup::Contents::kPages);
  group.stash_everywhere(request_.partner.packed_pages, partner_pages, NodeGroup::Contents::kPages);
  const std::string request = request_.encode();
  for (size_t i = 0; i < request_.nodes.size(); ++i) {
    filters_.push_back(group.run(
        i, "SELECT geoshard_node.find_candidates($2, " + std::to_string(i) + ")", view_, request));
  }
}

void RTreeMaster::receive(std::string_view message) {
  ByteReader reader(message, "message of a filter");
  const auto [kind, worker] = reader.read<MessageHeader>();
  const size_t workers = request_.nodes.size();
  if (worker >= workers) reader.fail("it names no node of the join");
  if (kind != MessageHeader::Kind::kReport) {
    if (reader.rest().size() % sizeof(rtree_join::Candidate) != 0) reader.fail("a pair is cut off");
    const bool is_for_master = kind == MessageHeader::Kind::kForMaster;
    return lists_->add_bytes(is_for_master ? workers + worker : worker, reader.rest());
  }
  const auto report = rtree_join::FilterReport::decode(reader.rest());
  if (report.loads.size() != workers) reader.fail("it lacks a node's load");
  for (size_t i = 0; i < workers; ++i) loads_[i] += report.loads[i];
  if (std::exchange(task_checksum_, report.task_checksum).value_or(report.task_checksum) !=
      report.task_checksum) {
    throw Error(sqlstate::kInternalError, "the nodes disagree about the tasks of an R-tree join")
        .with_hint(
            "Drop both R-trees and build them again, or set geoshard.join_strategy to fragments.");
  }
}

void RTreeMaster::filter() {
  const size_t workers = request_.nodes.size();
  lists_.emplace(2 * workers);
  loads_.resize(workers);
  start_filters();
  for_each_value(filters_, [&](std::string_view message) { receive(message); });
  rtree_join::place_centrally(
      request_, loads_,
      [&](const rtree_join::CandidateVisitor& visit) {
        for (size_t i = 0; i < workers; ++i) lists_->for_each(workers + i, visit);
      },
      [&](Worker worker, rtree_join::Candidates pairs) { lists_->add(worker, pairs); });
}

void RTreeMaster::deal(NodeGroup& group) {
  // In turn, so that all the nodes receive at once.
  for (size_t number = 0, sent = 1; sent > 0; ++number) {
    sent = 0;
    for (size_t worker = 0; worker < request_.nodes.size(); ++worker) {
      if (number >= lists_->batch_count(worker)) continue;
      std::string batch = lists_->batch(worker, number);
      sent += batch.size();
      if (!batch.empty()) group.stash(worker, request_.stash, std::move(batch));
    }
    bytes_shipped_ += sent;
  }
  lists_.reset();
}

}  // namespace geoshard::proxy
