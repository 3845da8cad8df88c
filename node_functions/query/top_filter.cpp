#include "node_functions/query/top_filter.hpp"

#include <algorithm>

#include "node_functions/child_reader.hpp"

extern "C" {
#include <executor/executor.h>
#include <lib/binaryheap.h>
#include <nodes/extensible.h>
#include <utils/datum.h>
#include <utils/sortsupport.h>
}

namespace geoshard::node {
namespace {

constexpr int64 kLargestLimit = 10'000;
/// With fewer, too many of the rows pass and are compared twice.
constexpr double kRowsForEachWanted = 50;
/// Bounds the memory. Forgetting a key only lets more rows pass.
constexpr Size kLargestKey = 256;

enum TopSetting : uint8_t { kWanted, kKeyColumn, kOrdering, kKeyCollation, kNullsFirst };

class TopFilter {
 public:
  explicit TopFilter(CustomScanState* node)
      : node_(&node->ss.ps), reader_(outerPlanState(node)), result_(node_->ps_ResultTupleSlot) {
    for (int i = 0; i < result_->tts_tupleDescriptor->natts; ++i) reader_.need_column(i);
    pg::call([&] { prepare(castNode(CustomScan, node_->plan)->custom_private); });
  }

  TupleTableSlot* next() SERVER_STYLE {
    ExecClearTuple(result_);
    for (TupleView row{}; reader_.next(row);) {
      if (!admit(row.values[column_], row.nulls[column_])) continue;
      std::copy_n(row.values, result_->tts_tupleDescriptor->natts, result_->tts_values);
      std::copy_n(row.nulls, result_->tts_tupleDescriptor->natts, result_->tts_isnull);
      return ExecStoreVirtualTuple(result_);
    }
    return result_;
  }

 private:
  void prepare(const List* settings) SERVER_STYLE {
    column_ = list_nth_int(settings, kKeyColumn) - 1;
    key_type_ = TupleDescAttr(result_->tts_tupleDescriptor, column_);
    order_.ssup_cxt = CurrentMemoryContext;
    order_.ssup_collation = list_nth_int(settings, kKeyCollation);
    order_.ssup_nulls_first = list_nth_int(settings, kNullsFirst) != 0;
    PrepareSortSupportFromOrderingOp(list_nth_int(settings, kOrdering), &order_);
    const auto compare = [](Datum a, Datum b, void* order) {
      return ApplySortComparator(a, false, b, false, static_cast<SortSupport>(order));
    };
    best_ = binaryheap_allocate(list_nth_int(settings, kWanted), compare, &order_);
  }

  bool admit(Datum key, bool is_null) SERVER_STYLE {
    if (best_->bh_size < best_->bh_space) {
      if (is_memorable(key, is_null)) binaryheap_add(best_, copy_of(key));
      return true;
    }
    const Datum worst = best_->bh_nodes[0];
    const int order = ApplySortComparator(key, is_null, worst, false, &order_);
    if (order < 0 && is_memorable(key, is_null)) {
      binaryheap_replace_first(best_, copy_of(key));
      if (!key_type_->attbyval) pfree(DatumGetPointer(worst));
    }
    // A later sort key may break a tie.
    return order <= 0;
  }

  [[nodiscard]] bool is_memorable(Datum key, bool is_null) const SERVER_STYLE {
    return !is_null && datumGetSize(key, key_type_->attbyval, key_type_->attlen) <= kLargestKey &&
           !(key_type_->attlen == -1 && (VARATT_IS_EXTERNAL(key) || VARATT_IS_COMPRESSED(key)));
  }

  [[nodiscard]] Datum copy_of(Datum key) const SERVER_STYLE {
    // With a long header, which a comparison would otherwise give it each time.
    return key_type_->attlen == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(key))
                                   : datumCopy(key, key_type_->attbyval, key_type_->attlen);
  }

  PlanState* node_;
  ChildReader reader_;
  TupleTableSlot* result_;
  int column_ = 0;
  const FormData_pg_attribute* key_type_ = nullptr;
  SortSupportData order_{};
  binaryheap* best_ = nullptr;  // keys, with the worst on top
};

struct TopState {
  CustomScanState scan;
  TopFilter* filter;
};

void begin_top(CustomScanState* node, EState* estate, int flags) SERVER_STYLE {
  outerPlanState(node) = ExecInitNode(outerPlan(node->ss.ps.plan), estate, flags);
  reinterpret_cast<TopState*>(node)->filter =
      pg::entry([&] { return pg::make_owned<TopFilter>(estate->es_query_cxt, node); });
}

TupleTableSlot* next_top(CustomScanState* node) SERVER_STYLE {
  return reinterpret_cast<TopState*>(node)->filter->next();
}

void end_top(CustomScanState* node) SERVER_STYLE { ExecEndNode(outerPlanState(node)); }

void rescan_top(CustomScanState* /*node*/) SERVER_STYLE {
  elog(ERROR, "the sort at the top of a plan was rescanned");
}

const CustomExecMethods kTopExecution{.CustomName = "GeoshardTop",
                                      .BeginCustomScan = begin_top,
                                      .ExecCustomScan = next_top,
                                      .EndCustomScan = end_top,
                                      .ReScanCustomScan = rescan_top};

Node* create_top_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<TopState>();
  NodeSetTag(state, T_CustomScanState);
  state->scan.methods = &kTopExecution;
  return pg::as_node(state);
}

const CustomScanMethods kTopPlan{"GeoshardTop", create_top_state};

/// Zero unless that is known, and small.
int64 rows_wanted(const Limit* limit) {
  if (limit->limitOffset != nullptr || limit->limitCount == nullptr ||
      !IsA(limit->limitCount, Const) || castNode(Const, limit->limitCount)->constisnull) {
    return 0;
  }
  const int64 count = DatumGetInt64(castNode(Const, limit->limitCount)->constvalue);
  return count > 0 && count <= kLargestLimit ? count : 0;
}

Plan* top_filter_below(const Sort* sort, int64 wanted) SERVER_STYLE {
  Plan* source = outerPlan(sort);
  CustomScan* filter = makeNode(CustomScan);
  Plan& plan = filter->scan.plan;
  plan.startup_cost = source->startup_cost;
  plan.total_cost = source->total_cost;
  plan.plan_rows = static_cast<double>(wanted);
  plan.plan_width = source->plan_width;
  plan.plan_node_id = -2;  // of no other node, for the statistics of parallel workers
  plan.lefttree = source;
  for (auto* column : pg::each<TargetEntry>(source->targetlist)) {
    TargetEntry* passed = flatCopyTargetEntry(column);
    passed->expr = pg::as_expr(makeVarFromTargetEntry(OUTER_VAR, column));
    plan.targetlist = lappend(plan.targetlist, passed);
  }
  for (const int64 setting : {wanted, int64{sort->sortColIdx[0]}, int64{sort->sortOperators[0]},
                              int64{sort->collations[0]}, int64{sort->nullsFirst[0]}}) {
    filter->custom_private = lappend_int(filter->custom_private, static_cast<int>(setting));
  }
  filter->methods = &kTopPlan;
  return &plan;
}

}  // namespace

void add_top_filter(Plan* top) SERVER_STYLE {
  if (!IsA(top, Limit)) return;
  const int64 wanted = rows_wanted(castNode(Limit, top));
  Plan* below = outerPlan(top);
  while (below != nullptr &&
         (IsA(below, GatherMerge) || (IsA(below, Result) && below->qual == NIL))) {
    below = outerPlan(below);
  }
  if (wanted == 0 || below == nullptr || !IsA(below, Sort) ||
      below->plan_rows < kRowsForEachWanted * static_cast<double>(wanted)) {
    return;
  }
  below->lefttree = top_filter_below(castNode(Sort, below), wanted);
}

void install_top_filter() SERVER_STYLE { RegisterCustomScanMethods(&kTopPlan); }

}  // namespace geoshard::node
