#include "proxy/rtree/build.hpp"

#include <algorithm>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rtree/pack_request.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;
using std::to_string;

constexpr std::chrono::milliseconds kMeanwhileInterval(100);

/// The fragments that one node packs.
struct PackedShare {
  Member home;
  std::vector<FragmentId> fragments;
  std::vector<int64_t> storages;
  std::vector<rtree::Part> parts;
};

void await_nodes(std::span<const pg::ReplyPtr> replies, const std::function<void()>& meanwhile) {
  const auto is_over = [&] {
    for (const pg::ReplyPtr& reply : replies) reply->check();
    return std::ranges::all_of(replies, &pg::Reply::is_complete);
  };
  while (!pg::wait_until(is_over, pg::Clock::now() + kMeanwhileInterval)) {
    if (meanwhile) meanwhile();
  }
}

std::vector<rtree::Part> parts_in(const std::vector<pg::TextRow>& descriptions) {
  std::vector<rtree::Part> parts;
  parts.reserve(descriptions.size());
  for (const pg::TextRow& row : descriptions)
    parts.push_back(rtree::decode_part(from_hex(*row[0])));
  return parts;
}

/// Older snapshots go on seeing both the parts and their pages.
void delete_parts(TableId table, const std::string& condition) {
  std::string ids;
  for (const rtree::Part& part :
       parts_in(run_sql("DELETE FROM geoshard_internal.rtree_part WHERE table_id = $1::int AND " +
                            condition + " RETURNING description",
                        {to_string(table)}))) {
    ids += (ids.empty() ? "" : ",") + to_string(part.id);
  }
  if (ids.empty()) return;
  run_on_nodes(node_ids(), {{"DELETE FROM geoshard_node.rtree_page WHERE part = ANY ($1)",
                             {Parameter::text("{" + ids + "}")}}});
}

pg::Statement copy_statement(const Member& source, std::span<const rtree::Part> parts) {
  return {"SELECT geoshard_node.copy_rtree_parts($1, $2, $3)",
          {Parameter::text(source.name), Parameter::bytes(rtree::encode_parts(parts)),
           Parameter::bytes(encode_view(pg::call(GetLatestSnapshot)))}};
}

class TreeBuild {
 public:
  TreeBuild(TableId table, const std::string& method, const BuildOptions& options,
            Snapshot snapshot)
      : table_(table), method_(method), options_(options), snapshot_(snapshot) {}

  size_t run() {
    states_ = read_fragment_states(table_, snapshot_);
    std::erase_if(states_, [&](const auto& entry) {
      return entry.second.is_fresh || (options_.is_due && !options_.is_due(entry.second));
    });
    if (states_.empty()) return 0;

    std::string fragments;
    for (const auto& [id, state] : states_)
      fragments += (fragments.empty() ? "" : ",") + to_string(id);
    delete_parts(table_, "fragment IN (" + fragments + ")");
    divide();
    pack();
    replicate();
    record();
    return states_.size();
  }

 private:
  void divide() {
    for (const Member& node : nodes_) {
      PackedShare share{node};
      for (const auto& [id, state] : states_) {
        // The oldest node, since one that is newer than the snapshot has only newer rows.
        const NodeId home = state.node != kEveryNode ? state.node : nodes_.front().id;
        if (home != node.id) continue;
        share.fragments.push_back(id);
        share.storages.push_back(state.stamp.storage);
      }
      if (!share.fragments.empty()) shares_.push_back(std::move(share));
    }
  }

  void pack() {
    int64_t next_id = std::stoll(*sql_value("SELECT nextval('geoshard_internal.rtree_part_id')"));
    std::vector<pg::ReplyPtr> replies;
    for (const PackedShare& share : shares_) {
      auto parameters =
          pack_request(table_, share.storages, snapshot_, method_, maintenance_work_mem);
      parameters.push_back(Parameter::number(next_id));
      next_id += std::ssize(share.storages);
      replies.push_back(connection_for_write(share.home.id)
                            ->send({"SELECT * FROM geoshard_node.store_rtree_parts"
                                    "($1, $2, $3, $4, $5, $6)",
                                    std::move(parameters)}));
    }
    await_nodes(replies, options_.meanwhile);
    for (size_t i = 0; i < shares_.size(); ++i) {
      const pg::TextRow& row = replies[i]->rows.at(0);
      shares_[i].parts = rtree::decode_parts(from_hex(row.at(0).value()));
      const char* cpu_ms = row.at(1).value().c_str();
      pg::call([&] {
        elog(DEBUG1, "node \"%s\" packed its parts in %s ms of CPU time",
             shares_[i].home.name.c_str(), cpu_ms);
      });
    }
  }

  void replicate() {
    std::vector<pg::ReplyPtr> replies;
    for (size_t turn = 0; turn < nodes_.size(); ++turn) {
      // Each starts with another peer.
      for (size_t i = 0; i < shares_.size(); ++i) {
        const PackedShare& share = shares_[(turn + i) % shares_.size()];
        if (share.home.id == nodes_[turn].id) continue;
        replies.push_back(
            connection_for_write(nodes_[turn].id)->send(copy_statement(share.home, share.parts)));
      }
    }
    await_nodes(replies, options_.meanwhile);
  }

  void record() {
    std::string rows;
    for (const PackedShare& share : shares_) {
      for (size_t i = 0; i < share.fragments.size(); ++i) {
        const Stamp& stamp = states_.at(share.fragments[i]).stamp;
        rows += rows.empty() ? "(" : ", (";
        for (const int64_t number : {int64_t{table_}, int64_t{share.fragments[i]}, stamp.storage,
                                     stamp.edits, stamp.truncations}) {
          rows += to_string(number) + ", ";
        }
        rows += bytea_literal(rtree::encode_parts({&share.parts.at(i), 1})) + ")";
      }
    }
    run_sql("INSERT INTO geoshard_internal.rtree_part VALUES " + rows);
  }

  TableId table_;
  const std::string& method_;
  const BuildOptions& options_;
  Snapshot snapshot_;
  std::vector<Member> nodes_ = read_nodes();
  FragmentStates states_;  // of those to pack
  std::vector<PackedShare> shares_;
};

}  // namespace

size_t build_rtree(TableId table, const std::string& method, const BuildOptions& options) {
  if (read_tree_method(table, nullptr) != method) {
    forget_rtree(table);
    run_sql("INSERT INTO geoshard_internal.rtree VALUES ($1::int, $2)", {to_string(table), method});
  }
  Snapshot snapshot = pg::call([] { return RegisterSnapshot(GetTransactionSnapshot()); });
  const size_t count = TreeBuild(table, method, options, snapshot).run();
  pg::call(UnregisterSnapshot, snapshot);
  return count;
}

void forget_rtree(TableId table) {
  if (read_tree_method(table, nullptr).empty()) return;
  delete_parts(table, "true");
  run_sql("DELETE FROM geoshard_internal.rtree WHERE table_id = $1::int", {to_string(table)});
}

void check_rtree_is_latest(const TableInfo& table) {
  if (!IsolationUsesXactSnapshot()) return;
  const auto part_ids = [&](Snapshot (*take_snapshot)()) {
    Snapshot snapshot = pg::call([&] { return RegisterSnapshot(take_snapshot()); });
    read_layout(table, snapshot);  // for its own checks
    std::vector<std::pair<int64_t, int64_t>> ids;
    for (const auto& [id, state] : read_fragment_states(table.id, snapshot)) {
      ids.emplace_back(state.stamp.storage, state.part.value_or(rtree::Part{}).id);
    }
    pg::call(UnregisterSnapshot, snapshot);
    return ids;
  };
  if (part_ids(GetTransactionSnapshot) == part_ids(GetLatestSnapshot)) return;
  throw Error(sqlstate::kSerializationFailure,
              "could not serialize access due to a concurrent change to the R-tree or the "
              "fragments of table " +
                  table_label(table.shell))
      .with_hint("Retry the transaction. It helps to begin it with LOCK TABLE.");
}

void copy_rtrees(const Member& source, NodeId target) {
  const auto parts = parts_in(run_sql("SELECT description FROM geoshard_internal.rtree_part"));
  if (!parts.empty()) pg::await(connection_for_write(target)->send(copy_statement(source, parts)));
}

}  // namespace geoshard::proxy
