#include "proxy/rtree/query_tree.hpp"

#include <map>

#include "extension/pg/remote/wait.hpp"
#include "proxy/dispatch/route.hpp"
#include "proxy/rtree/pack_request.hpp"

namespace geoshard::proxy {
namespace {

/// Moves the bundles of a reply to `pages`, and returns the parts that it ends with.
std::vector<rtree::Part> receive_parts(pg::Reply& reply, pg::Spool& pages) {
  const auto first_bundle = static_cast<uint32_t>(pages.size());
  std::string latest;
  for (;;) {
    pg::wait_until([&] { return !reply.batches.empty() || reply.is_complete; });
    reply.check();
    if (reply.batches.empty()) break;
    if (!latest.empty()) pages.push(std::move(latest));
    latest = reply.batches.pop();
  }
  std::vector<rtree::Part> parts = rtree::decode_parts(latest);
  for (rtree::Part& part : parts) part.first_bundle += first_bundle;
  return parts;
}

}  // namespace

QueryTree::QueryTree(TableId table, std::span<const Fragment> fragments, Snapshot snapshot)
    : table_(table),
      snapshot_(snapshot),
      method_(read_tree_method(table, snapshot)),
      parts_(fragments.size()) {
  const FragmentStates states =
      is_built() ? read_fragment_states(table, snapshot) : FragmentStates();
  for (size_t i = 0; i < fragments.size(); ++i) {
    const Fragment& fragment = fragments[i];
    const auto found = states.find(fragment.id);
    const FragmentState state =
        found != states.end() ? found->second : FragmentState{.rows = fragment.rows};
    if (state.part) parts_[i] = *state.part;
    if (state.is_fresh) continue;
    stale_.push_back({i, fragment.node, fragment.storage});
    stale_rows_ += state.rows;
  }
}

void QueryTree::pack_stale_parts(pg::Spool& pages) {
  struct Share {
    std::vector<size_t> indexes;
    std::vector<int64_t> storages;
    ConnectionPtr connection;
    pg::ReplyPtr reply;
  };
  std::map<NodeId, Share> shares;
  for (const StalePart& stale : stale_) {
    Share& share = shares[stale.home != kEveryNode ? stale.home : any_live_node(snapshot_)];
    share.indexes.push_back(stale.index);
    share.storages.push_back(stale.storage);
  }
  for (auto& [node, share] : shares) {
    // A tree for one query cannot repay the slower method.
    auto parameters = pack_request(table_, share.storages, snapshot_, "str", work_mem);
    share.connection = connection_for_read(node);
    share.reply = share.connection->send(
        {.sql = "SELECT * FROM geoshard_node.pack_rtree_parts($1, $2, $3, $4, $5)",
         .parameters = std::move(parameters),
         .prepare = true,
         .streams = true});
  }
  for (const auto& [node, share] : shares) {
    const std::vector<rtree::Part> packed = receive_parts(*share.reply, pages);
    for (size_t i = 0; i < share.indexes.size(); ++i) parts_[share.indexes[i]] = packed.at(i);
  }
}

}  // namespace geoshard::proxy
