#include "node_functions/query/batch_scan.hpp"

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/row_codec.hpp"
#include "extension/pg/spool.hpp"
#include "node_functions/query/own_function.hpp"
#include "node_functions/query/peer_fetch.hpp"
#include "node_functions/query/stash.hpp"

extern "C" {
#include <commands/explain.h>
#include <executor/executor.h>
#include <nodes/extensible.h>
#include <nodes/supportnodes.h>
#include <optimizer/optimizer.h>
#include <optimizer/pathnode.h>
#include <optimizer/paths.h>
#include <optimizer/plancat.h>
#include <optimizer/restrictinfo.h>
#include <utils/acl.h>
#include <utils/array.h>
}

namespace geoshard::node {
namespace {

enum FetchArgument : uint8_t { kPeer, kStorage, kConditions, kColumns, kOutputs, kFilter, kView };

/// High enough that a nested loop keeps the rows rather than fetch them again.
constexpr Cost kFetchStartupCost = 1000;

set_rel_pathlist_hook_type next_pathlist_hook = nullptr;

class BatchScan {
 public:
  BatchScan(const FuncExpr* call, TupleDesc columns, bool expects_rescans)
      : call_(call), decoder_(pg::column_types(columns)) {
    if (expects_rescans && is_fetch(call)) kept_.emplace();
  }

  void start() {
    if (!is_fetch(call_)) {
      source_ = open_stash(DatumGetInt64(argument(0)));
      return;
    }
    const auto text = [&](int i) { return std::string(pg::varlena_bytes(argument(i))); };
    const Selection selection{text(kColumns), text(kOutputs), text(kFilter)};
    source_ = fetch_from_peer(text(kPeer), select_from_storage(selection, storage(), conditions()),
                              text(kView));
  }

  bool next(TupleTableSlot* slot) {
    while (!decoder_.next(slot->tts_values, slot->tts_isnull)) {
      if (!source_) start();
      has_read_ = true;
      auto batch = next_batch();
      if (!batch) return false;
      decoder_.open(std::move(*batch));
    }
    return true;
  }

  void stop() {
    if (source_) source_->stop();
    source_.reset();
    decoder_.close();
    has_read_ = false;
  }

  void rewind() {
    // A parent often asks for this before the first row, which must not waste the fetch.
    if (!has_read_) return;
    if (kept_) {
      decoder_.close();
      position_ = 0;
    } else {
      stop();
      if (is_fetch(call_)) kept_.emplace();
    }
  }

  static bool is_fetch(const FuncExpr* call) { return list_length(call->args) > kView; }

 private:
  std::optional<std::string> next_batch() {
    if (kept_ && position_ < kept_->size()) return kept_->at(position_++);
    std::optional<std::string> batch = source_->next();
    if (kept_ && batch) {
      kept_->push(*batch);
      ++position_;
    }
    return batch;
  }

  [[nodiscard]] Datum argument(int i) const {
    return pg::call(constant_argument, list_nth(call_->args, i), nullptr);
  }

  [[nodiscard]] std::span<const int64_t> storage() const {
    const Datum value = argument(kStorage);
    ArrayType* array = pg::call([&] { return DatumGetArrayTypeP(value); });
    if (ARR_NDIM(array) != 1 || ARR_HASNULL(array)) {
      throw Error(sqlstate::kInvalidParameterValue, "the fragments must be a list without NULLs")
          .with_hint("Take them from the column storage of geoshard_node.global_index.");
    }
    return {reinterpret_cast<const int64_t*>(ARR_DATA_PTR(array)),
            static_cast<size_t>(ARR_DIMS(array)[0])};
  }

  [[nodiscard]] std::vector<std::string> conditions() const {
    const Datum value = argument(kConditions);
    Datum* elements = nullptr;
    int count = 0;
    pg::call([&] {
      deconstruct_array(DatumGetArrayTypeP(value), TEXTOID, -1, false, TYPALIGN_INT, &elements,
                        nullptr, &count);
    });
    if (count != 0 && static_cast<size_t>(count) != storage().size()) {
      throw Error(sqlstate::kInvalidParameterValue, "each fragment needs a condition, or none does")
          .with_hint("Pass an empty array for no conditions.");
    }
    std::vector<std::string> all;
    for (const Datum element : std::span(elements, count))
      all.emplace_back(pg::varlena_bytes(element));
    return all;
  }

  const FuncExpr* call_;
  pg::RowDecoder decoder_;
  std::unique_ptr<BatchSource> source_;
  bool has_read_ = false;
  /// What has been fetched, if a loop is going to read it again.
  std::optional<pg::Spool> kept_;
  size_t position_ = 0;
};

struct BatchScanState {
  CustomScanState scan;
  BatchScan* reader;
};

BatchScan& reader_of(void* node) { return *static_cast<BatchScanState*>(node)->reader; }

const FuncExpr* call_of(const CustomScanState* node) {
  return linitial_node(FuncExpr, castNode(CustomScan, node->ss.ps.plan)->custom_private);
}

void begin_scan(CustomScanState* node, EState* estate, int flags) SERVER_STYLE {
  const Oid function = call_of(node)->funcid;
  if (pg_proc_aclcheck(function, GetUserId(), ACL_EXECUTE) != ACLCHECK_OK) {
    aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_FUNCTION, get_func_name(function));
  }
  pg::entry([&] {
    reinterpret_cast<BatchScanState*>(node)->reader = pg::make_owned<BatchScan>(
        estate->es_query_cxt, call_of(node), node->ss.ss_ScanTupleSlot->tts_tupleDescriptor,
        (flags & EXEC_FLAG_REWIND) != 0);
    // The peers get to work while this node reads its own fragments.
    if ((flags & EXEC_FLAG_EXPLAIN_ONLY) == 0) reader_of(node).start();
  });
}

TupleTableSlot* next_row(ScanState* node) SERVER_STYLE {
  TupleTableSlot* slot = ExecClearTuple(node->ss_ScanTupleSlot);
  const bool found = pg::entry([&] {
    const pg::ContextScope scope(node->ps.ps_ExprContext->ecxt_per_tuple_memory);
    return reader_of(node).next(slot);
  });
  return found ? ExecStoreVirtualTuple(slot) : slot;
}

TupleTableSlot* run_scan(CustomScanState* node) SERVER_STYLE {
  return ExecScan(&node->ss, next_row, [](ScanState*, TupleTableSlot*) { return true; });
}

void stop_scan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { reader_of(node).stop(); });
}

void rescan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { reader_of(node).rewind(); });
}

void explain_scan(CustomScanState* node, List* /*ancestors*/, ExplainState* out) SERVER_STYLE {
  const FuncExpr* call = call_of(node);
  ExplainPropertyText("From",
                      BatchScan::is_fetch(call) ? TextDatumGetCString(constant_argument(
                                                      list_nth(call->args, kPeer), nullptr))
                                                : "the proxy",
                      out);
}

const CustomExecMethods kExecution{.CustomName = "GeoshardFetch",
                                   .BeginCustomScan = begin_scan,
                                   .ExecCustomScan = run_scan,
                                   .EndCustomScan = stop_scan,
                                   .ReScanCustomScan = rescan,
                                   .ExplainCustomScan = explain_scan};

Node* create_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<BatchScanState>();
  NodeSetTag(state, T_CustomScanState);
  state->scan.methods = &kExecution;
  return pg::as_node(state);
}

const CustomScanMethods kPlan{"GeoshardFetch", create_state};

Plan* plan_scan(PlannerInfo* root, RelOptInfo* rel, CustomPath* path, List* targets, List* clauses,
                List* /*children*/) SERVER_STYLE {
  CustomScan* scan = makeNode(CustomScan);
  scan->scan.plan.targetlist = targets;
  scan->scan.plan.qual = extract_actual_clauses(clauses, false);
  scan->custom_scan_tlist = build_physical_tlist(root, rel);
  scan->custom_private = path->custom_private;
  scan->flags = path->flags;
  scan->methods = &kPlan;
  return &scan->scan.plan;
}

const CustomPathMethods kPath{"GeoshardFetch", plan_scan};

FuncExpr* batch_function(const RangeTblEntry* entry) SERVER_STYLE {
  if (entry->rtekind != RTE_FUNCTION || entry->funcordinality ||
      list_length(entry->functions) != 1) {
    return nullptr;
  }
  const Node* expression = linitial_node(RangeTblFunction, entry->functions)->funcexpr;
  FuncExpr* fetch = as_call_of(expression, "get_remote_fragment");
  return fetch != nullptr ? fetch : as_call_of(expression, "stashed");
}

void offer_path(PlannerInfo* root, RelOptInfo* rel, Index number,
                RangeTblEntry* entry) SERVER_STYLE {
  if (next_pathlist_hook != nullptr) next_pathlist_hook(root, rel, number, entry);
  FuncExpr* call = batch_function(entry);
  if (call == nullptr || IS_DUMMY_REL(rel)) return;

  CustomPath* path = makeNode(CustomPath);
  path->path.pathtype = T_CustomScan;
  path->path.parent = rel;
  path->path.pathtarget = rel->reltarget;
  path->path.param_info = get_baserel_parampathinfo(root, rel, rel->lateral_relids);
  path->path.rows = rel->rows;
  path->path.startup_cost = BatchScan::is_fetch(call) ? kFetchStartupCost : 0;
  path->path.total_cost =
      path->path.startup_cost + rel->tuples * (cpu_tuple_cost + rel->baserestrictcost.per_tuple);
  path->flags = CUSTOMPATH_SUPPORT_PROJECTION;
  path->custom_private = list_make1(call);
  path->methods = &kPath;
  rel->pathlist = list_make1(path);
}

}  // namespace

void install_batch_scan() SERVER_STYLE {
  RegisterCustomScanMethods(&kPlan);
  next_pathlist_hook = std::exchange(set_rel_pathlist_hook, offer_path);
}

GEOSHARD_FUNCTION(geoshard_node_get_remote_fragment) { refuse_direct_call("get_remote_fragment"); }
GEOSHARD_FUNCTION(geoshard_node_stashed) { refuse_direct_call("stashed"); }

/// The planner's estimate for these functions is their last argument.
GEOSHARD_FUNCTION(geoshard_node_expected_rows) {
  auto* request = reinterpret_cast<SupportRequestRows*>(PG_GETARG_POINTER(0));
  if (!IsA(request, SupportRequestRows) || !IsA(request->node, FuncExpr))
    PG_RETURN_POINTER(nullptr);
  const void* rows = llast(castNode(FuncExpr, request->node)->args);
  if (!IsA(rows, Const) || castNode(Const, rows)->constisnull) PG_RETURN_POINTER(nullptr);
  request->rows = DatumGetFloat8(castNode(Const, rows)->constvalue);
  PG_RETURN_POINTER(request);
}

}  // namespace geoshard::node
