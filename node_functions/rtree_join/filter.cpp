// The filter phase of an R-tree join, and the estimate that precedes it.

#include "extension/core/rtree_join/estimate.hpp"
#include "extension/core/rtree_join/filter_tasks.hpp"
#include "extension/core/rtree_join/heuristics.hpp"
#include "extension/core/rtree_join/traversal.hpp"
#include "extension/pg/candidate_lists.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/result_row.hpp"
#include "node_functions/query/pack.hpp"
#include "node_functions/query/stash.hpp"
#include "node_functions/rtree/open_tree.hpp"
#include "node_functions/rtree_join/refinement.hpp"

extern "C" {
#include <funcapi.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

using rtree_join::MessageHeader;
using rtree_join::Worker;

/// The packed query has made the view's snapshot the active one.
rtree::Tree tree_of(const rtree_join::Side& side) {
  return open_tree(side.tree, stash_spool(side.packed_pages), pg::call(GetActiveSnapshot),
                   static_cast<size_t>(work_mem) * 1024 / 4);
}

/// Runs this node's tasks, and then yields the messages for the proxy.
class CandidateFilter {
 public:
  CandidateFilter(const rtree_join::Request& request, Worker self)
      : self_(self), master_(request.nodes.size()), outgoing_(master_ + 1) {
    if (self >= request.nodes.size()) {
      throw Error(sqlstate::kInvalidParameterValue, "the join has no such worker");
    }
    pg::CandidateLists found(1);
    run_tasks(request, found);
    pg::CandidateLists& kept = keep_candidates(request.stash);
    report_.loads = rtree_join::place_found(
        request, self, [&](const auto& visit) { found.for_each(0, visit); },
        [&](Worker worker, auto pairs) {
          worker == self ? kept.add(0, pairs) : outgoing_.add(worker, pairs);
        },
        [&](auto pairs) { outgoing_.add(master_, pairs); });
  }

  std::optional<std::string> next_message() {
    while (list_ <= master_ && batch_ == outgoing_.batch_count(list_)) {
      ++list_;
      batch_ = 0;
    }
    if (list_ < master_) {
      return message({MessageHeader::Kind::kForWorker, list_}, outgoing_.batch(list_, batch_++));
    }
    if (list_ == master_) {
      return message({MessageHeader::Kind::kForMaster, self_}, outgoing_.batch(list_, batch_++));
    }
    if (std::exchange(has_reported_, true)) return std::nullopt;
    return message({MessageHeader::Kind::kReport, self_}, report_.encode());
  }

 private:
  static std::string message(const MessageHeader& header, std::string_view contents) {
    std::string out;
    append_value(out, header);
    return out.append(contents);
  }

  void run_tasks(const rtree_join::Request& request, pg::CandidateLists& found) {
    rtree::Tree anchor = tree_of(request.anchor);
    rtree::Tree partner = tree_of(request.partner);
    auto tasks = rtree_join::create_filter_tasks(anchor, partner, request);
    rtree_join::assign_filter_tasks(tasks, request.nodes.size());
    report_.task_checksum = rtree_join::checksum_of(tasks);

    NodeStatistics::Counters& counters = query_statistics().own;
    rtree_join::Traversal traversal(anchor, partner, request.reach, [&](auto pairs) {
      counters.pairs_found += pairs.size();
      found.add(0, pairs);
    });
    for (const rtree_join::FilterTask& task : tasks) {
      if (task.worker != self_) continue;
      ++counters.tasks;
      traversal.run(task.anchor, task.partner);
    }
    counters.filter_load += anchor.accesses() + partner.accesses();
  }

  Worker self_;
  Worker master_;  // its list follows the workers'
  pg::CandidateLists outgoing_;
  rtree_join::FilterReport report_;
  Worker list_ = 0;
  size_t batch_ = 0;
  bool has_reported_ = false;
};

}  // namespace

GEOSHARD_FUNCTION(geoshard_node_find_candidates) {
  if (SRF_IS_FIRSTCALL()) {
    FuncCallContext* first = pg::call(init_MultiFuncCall, fcinfo);
    first->user_fctx = pg::make_owned<CandidateFilter>(
        first->multi_call_memory_ctx,
        rtree_join::Request::decode(pg::varlena_bytes(PG_GETARG_DATUM(0))), PG_GETARG_UINT32(1));
  }
  FuncCallContext* calls = per_MultiFuncCall(fcinfo);
  if (const auto message = static_cast<CandidateFilter*>(calls->user_fctx)->next_message()) {
    SRF_RETURN_NEXT(calls, pg::bytea_datum(*message));
  }
  SRF_RETURN_DONE(calls);
}

GEOSHARD_FUNCTION(geoshard_node_estimate_candidates) {
  const auto request = rtree_join::Request::decode(pg::varlena_bytes(PG_GETARG_DATUM(0)));
  rtree::Tree anchor = tree_of(request.anchor);
  rtree::Tree partner = tree_of(request.partner);
  return pg::bytea_datum(rtree_join::estimate_candidates(anchor, partner, request).encode());
}

}  // namespace geoshard::node
