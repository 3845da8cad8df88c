#include "node_functions/rtree_join/refinement.hpp"

#include "extension/core/rtree_join/needed_rows.hpp"
#include "extension/pg/postgis.hpp"
#include "node_functions/query/pack.hpp"
#include "node_functions/query/stash.hpp"
#include "node_functions/rtree_join/pair_set.hpp"

extern "C" {
#include <nodes/supportnodes.h>
}

namespace geoshard::node {
namespace {

/// Never destroyed at exit, when the server has closed its files already.
struct Kept {
  int64_t stash = 0;
  pg::CandidateLists* candidates = nullptr;
} kept;

void add_kept_to_stash(int64_t stash) {
  if (kept.stash != stash) {
    throw Error(sqlstate::kSerializationFailure, "the candidates of an R-tree join have been lost")
        .with_hint("The connection to the node was replaced meanwhile. Retry the transaction.");
  }
  const std::unique_ptr<pg::CandidateLists> candidates(std::exchange(kept.candidates, nullptr));
  for (size_t i = 0; candidates && i < candidates->batch_count(0); ++i) {
    stash_spool(stash)->push(candidates->batch(0, i));
  }
}

rtree_join::CandidateList stashed_candidates(int64_t stash) {
  return [spool = stash_spool(stash)](const rtree_join::CandidateVisitor& visit) {
    for (size_t i = 0; i < spool->size(); ++i) pg::visit_candidates(spool->at(i), visit);
  };
}

/// What a function derives from an argument that must be the same for all rows.
template <class T, class Make>
T& from_constant(FunctionCallInfo fcinfo, int argument, Make make) {
  FmgrInfo* function = fcinfo->flinfo;
  if (function->fn_extra == nullptr) {
    if (!get_fn_expr_arg_stable(function, argument)) {
      throw Error(sqlstate::kInvalidParameterValue, "the list of rows must be a constant");
    }
    function->fn_extra = make(function->fn_mcxt);
  }
  return *static_cast<T*>(function->fn_extra);
}

/// The fragments of one scan each have a call of their own, with the same long list.
std::shared_ptr<const rtree_join::RowSet> decode_once(std::string_view bytes) {
  struct Decoded {
    std::string bytes;
    rtree_join::RowSet rows;
  };
  static std::weak_ptr<Decoded> last;
  std::shared_ptr<Decoded> decoded = last.lock();
  if (!decoded || decoded->bytes != bytes) {
    last = decoded =
        std::make_shared<Decoded>(Decoded{std::string(bytes), rtree_join::RowSet::decode(bytes)});
  }
  return {decoded, &decoded->rows};
}

}  // namespace

pg::CandidateLists& keep_candidates(int64_t stash) {
  delete std::exchange(kept, {}).candidates;
  kept = {stash, new pg::CandidateLists(1)};
  return *kept.candidates;
}

std::vector<std::vector<Holding>> holdings_of_candidates(const JoinRequest& request, NodeId self) {
  const auto join = rtree_join::Request::decode(request.rtree_join);
  add_kept_to_stash(join.stash);
  const auto worker = static_cast<rtree_join::Worker>(
      std::find(join.nodes.begin(), join.nodes.end(), self) - join.nodes.begin());
  const uint32_t anchor = request.anchor.value();
  rtree_join::NeededRows needed(join, worker, stashed_candidates(join.stash),
                                request.inputs[anchor], request.inputs[1 - anchor]);
  query_statistics().own.pairs_assigned += needed.pairs;
  query_statistics().own.refinement_load += static_cast<uint64_t>(needed.load);
  std::vector<std::vector<Holding>> all(2);
  all[anchor] = std::move(needed.anchor);
  all[1 - anchor] = std::move(needed.partner);
  return all;
}

GEOSHARD_FUNCTION(geoshard_node_is_assigned) {
  auto& pairs = from_constant<PairSet>(fcinfo, 0, [&](MemoryContext context) {
    return pg::make_owned<PairSet>(context, stashed_candidates(PG_GETARG_INT64(0)));
  });
  PG_RETURN_BOOL(pairs.contains({PG_GETARG_INT64(1), PG_GETARG_INT64(2)}));
}

GEOSHARD_FUNCTION(geoshard_node_is_listed) {
  using Shared = std::shared_ptr<const rtree_join::RowSet>;
  const Shared& rows = from_constant<Shared>(fcinfo, 1, [&](MemoryContext context) {
    return pg::make_owned<Shared>(context, decode_once(pg::varlena_bytes(PG_GETARG_DATUM(1))));
  });
  PG_RETURN_BOOL(rows->contains(PG_GETARG_INT64(0)));
}

GEOSHARD_FUNCTION(geoshard_node_listed_selectivity) {
  auto* request = reinterpret_cast<SupportRequestSelectivity*>(PG_GETARG_POINTER(0));
  if (!IsA(request, SupportRequestSelectivity) || !IsA(llast(request->args), Const)) {
    PG_RETURN_POINTER(nullptr);
  }
  const double share = DatumGetFloat8(llast_node(Const, request->args)->constvalue);
  request->selectivity = share >= 0 && share <= 1 ? share : 1;
  PG_RETURN_POINTER(request);
}

}  // namespace geoshard::node
