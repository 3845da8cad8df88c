// The GeoshardNearest node. It indexes its child once, and keeps that index from one rescan to the
// next; each rescan starts a search from a new probe.

#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"
#include "node_functions/join/counters.hpp"
#include "node_functions/nearest/search.hpp"

extern "C" {
#include <commands/explain.h>
#include <executor/executor.h>
#include <utils/acl.h>
#include <utils/ruleutils.h>
}

namespace geoshard::node::nearest {
namespace {

/// The parts of the node that the server's own functions set up.
struct Expressions {
  Expressions(CustomScanState* node, const NearestPlan& plan) SERVER_STYLE {
    PlanState* self = &node->ss.ps;
    probe = ExecInitExpr(plan.probe, self);
    filters = ExecInitQual(plan.filters, self);
    max_distance = ExecInitExpr(plan.max_distance, self);
    window = ExecInitExpr(plan.window, self);
    window_distance = ExecInitExpr(plan.window_distance, self);
    per_probe = CreateExprContext(self->state);
  }

  ExprState* probe;
  ExprState* filters;
  ExprState* max_distance;
  ExprState* window;
  ExprState* window_distance;
  ExprContext* per_probe;
};

class NearestScan {
 public:
  NearestScan(CustomScanState* node, const NearestPlan& plan)
      : node_(node),
        plan_(plan),
        input_(static_cast<PlanState*>(linitial(node->custom_ps))),
        per_row_(node->ss.ps.ps_ExprContext),
        expressions_(pg::call([&] { return Expressions(node, plan); })),
        stored_row_(pg::call(ExecInitExtraTupleSlot, node->ss.ps.state, ExecGetResultType(input_),
                             &TTSOpsMinimalTuple)),
        ruler_(plan) {}

  TupleTableSlot* next() {
    if (!is_searching_ && !start_search()) return nullptr;
    while (const std::optional<Neighbour> neighbour = search_->next()) {
      if (TupleTableSlot* result = pg::call([&] { return project(*neighbour); })) {
        ++matches_;
        return result;
      }
    }
    return nullptr;
  }

  void rescan() {
    is_searching_ = false;
    if (node_->ss.ps.chgParam == nullptr) return;
    pg::call(UpdateChangedParamSet, input_, node_->ss.ps.chgParam);
    // As when it reads the working table of a recursive query.
    if (input_->chgParam != nullptr) drop_index();
  }

  void drop_index() {
    report_work();
    search_.reset();
    reported_ = {.matches = matches_};
    if (index_) index_->close();
    index_.reset();
  }

  void report_work() {
    const JoinCounters work{search_ ? search_->rows_measured() : 0, matches_};
    join_counters().candidate_pairs += work.candidate_pairs - reported_.candidate_pairs;
    join_counters().matches += work.matches - reported_.matches;
    reported_ = work;
  }

  void explain_work(ExplainState* state) const SERVER_STYLE {
    if (!index_ || !search_) return;
    ExplainPropertyUInteger("Rows Indexed", nullptr, index_->row_count(), state);
    ExplainPropertyUInteger("Rows Measured", nullptr, search_->rows_measured(), state);
    if (!index_->has_spilled()) return;
    ExplainPropertyUInteger("Pages Spilled", nullptr, index_->page_count(), state);
    ExplainPropertyUInteger("Pages Read", nullptr, index_->page_reads(), state);
  }

 private:
  /// Returns false if there is nothing to search.
  bool start_search() {
    if (!index_) build_index();
    if (index_->row_count() == 0) return false;

    MemoryContext context = expressions_.per_probe->ecxt_per_tuple_memory;
    pg::call(MemoryContextReset, context);
    const pg::ContextScope scope(context);
    if (const std::optional<Datum> probe = evaluate(expressions_.probe)) {
      ruler_.aim_from(*probe);
      search_->start(limits());
    } else if (limits().max_distance < 0) {
      return false;
    } else {
      search_->start_from_null();
    }
    is_searching_ = true;
    return true;
  }

  void build_index() {
    const pg::ContextScope scope(node_->ss.ps.state->es_query_cxt);
    index_.emplace(input_, plan_.key_column);
    Search::Filter filter;
    if (expressions_.filters != nullptr) {
      filter = [this](const Record& record) {
        return pg::call([&] { return passes(expressions_.filters, {&record, std::nullopt}); });
      };
    }
    search_.emplace(*index_, ruler_, std::move(filter), per_row_->ecxt_per_tuple_memory);
  }

  std::optional<Datum> evaluate(ExprState* expression) const {
    bool is_null = false;
    const Datum value = pg::call(ExecEvalExpr, expression, expressions_.per_probe, &is_null);
    return is_null ? std::nullopt : std::optional(value);
  }

  /// The conditions themselves are still tested, so where they would raise we set no limit.
  [[nodiscard]] SearchLimits limits() const {
    constexpr SearchLimits kNothing{.max_distance = -1};
    SearchLimits limits;
    if (expressions_.max_distance != nullptr) {
      const std::optional<Datum> distance = evaluate(expressions_.max_distance);
      if (!distance) return kNothing;
      // The condition may compute the distance with its arguments the other way round.
      limits.max_distance = std::min(HUGE_VAL, DatumGetFloat8(*distance) * (1 + 1e-6) + 1e-6);
    }
    if (expressions_.window == nullptr) return limits;

    const std::optional<Datum> window = evaluate(expressions_.window);
    const std::optional<Datum> reach = expressions_.window_distance != nullptr
                                           ? evaluate(expressions_.window_distance)
                                           : Float8GetDatum(0);
    if (!window || !reach) return kNothing;
    const StoredGeometry geometry = pg::stored_geometry(*window);
    const double distance = DatumGetFloat8(*reach);
    // The cast to geography gives an unknown SRID the default.
    const bool may_mean_default = plan_.window_on_sphere && geometry.srid() == 0;
    if (!(distance >= 0) || (index_->has_other_srid_than(geometry.srid()) &&
                             (!may_mean_default || index_->has_other_srid_than(4326)))) {
      return limits;
    }
    const Box box = coordinate_box(geometry);
    if (box.is_empty()) return geometry.is_empty() ? kNothing : limits;
    if (plan_.window_on_sphere) {
      limits.sphere_window = sphere_bounds(box, pg::angle_covering(geometry.srid(), distance));
    } else {
      limits.planar_window = box.widened(distance);
    }
    return limits;
  }

  bool passes(ExprState* condition, const Neighbour& neighbour) SERVER_STYLE {
    ResetExprContext(per_row_);
    TupleTableSlot* scan = node_->ss.ss_ScanTupleSlot;
    ExecClearTuple(scan);
    const int columns = stored_row_->tts_tupleDescriptor->natts;
    if (columns > 1) {
      ExecStoreMinimalTuple(neighbour.record->tuple(), stored_row_, false);
      slot_getallattrs(stored_row_);
      std::copy_n(stored_row_->tts_values, columns, scan->tts_values);
      std::copy_n(stored_row_->tts_isnull, columns, scan->tts_isnull);
    }
    scan->tts_values[plan_.key_column] = neighbour.record->key();
    scan->tts_isnull[plan_.key_column] = neighbour.record->key_size == 0;
    scan->tts_values[columns] = Float8GetDatum(neighbour.distance.value_or(0));
    scan->tts_isnull[columns] = !neighbour.distance;
    per_row_->ecxt_scantuple = ExecStoreVirtualTuple(scan);

    if (ExecQual(condition, per_row_)) return true;
    InstrCountFiltered1(node_, 1);
    return false;
  }

  TupleTableSlot* project(const Neighbour& neighbour) SERVER_STYLE {
    if (!passes(node_->ss.ps.qual, neighbour)) return nullptr;
    ProjectionInfo* projection = node_->ss.ps.ps_ProjInfo;
    return projection != nullptr ? ExecProject(projection) : node_->ss.ss_ScanTupleSlot;
  }

  CustomScanState* node_;
  NearestPlan plan_;
  PlanState* input_;
  ExprContext* per_row_;
  Expressions expressions_;
  TupleTableSlot* stored_row_;
  Ruler ruler_;
  std::optional<RowIndex> index_;
  std::optional<Search> search_;
  bool is_searching_ = false;
  uint64_t matches_ = 0;
  JoinCounters reported_;
};

struct NearestState {
  CustomScanState base;
  NearestScan* scan;
};

NearestScan*& scan_of(CustomScanState* node) { return reinterpret_cast<NearestState*>(node)->scan; }

void begin(CustomScanState* node, EState* state, int flags) SERVER_STYLE {
  const CustomScan* plan_node = castNode(CustomScan, node->ss.ps.plan);
  auto* input = static_cast<Plan*>(linitial(plan_node->custom_plans));
  flags &= ~(EXEC_FLAG_REWIND | EXEC_FLAG_BACKWARD | EXEC_FLAG_MARK);
  node->custom_ps = lappend(NIL, ExecInitNode(input, state, flags));
  const NearestPlan plan = NearestPlan::of(plan_node);
  if (const AclResult right = pg_proc_aclcheck(plan.function, GetUserId(), ACL_EXECUTE);
      right != ACLCHECK_OK) {
    aclcheck_error(right, OBJECT_FUNCTION, get_func_name(plan.function));
  }
  scan_of(node) =
      pg::entry([&] { return pg::make_owned<NearestScan>(state->es_query_cxt, node, plan); });
}

TupleTableSlot* execute(CustomScanState* node) SERVER_STYLE {
  return pg::entry([&] { return scan_of(node)->next(); });
}

void rescan(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { scan_of(node)->rescan(); });
}

void shut_down(CustomScanState* node) SERVER_STYLE { scan_of(node)->report_work(); }

void end(CustomScanState* node) SERVER_STYLE {
  pg::entry([&] { scan_of(node)->drop_index(); });
  ExecEndNode(static_cast<PlanState*>(linitial(node->custom_ps)));
}

void explain(CustomScanState* node, List* ancestors, ExplainState* state) SERVER_STYLE {
  CustomScan* plan_node = castNode(CustomScan, node->ss.ps.plan);
  List* context = set_deparse_context_plan(state->deparse_cxt, &plan_node->scan.plan, ancestors);
  const auto show = [&](const char* label, Expr* expression) {
    ExplainPropertyText(label, deparse_expression(pg::as_node(expression), context, true, false),
                        state);
  };
  show("Order By", llast_node(TargetEntry, plan_node->custom_scan_tlist)->expr);
  if (List* filters = NearestPlan::of(plan_node).filters; filters != NIL) {
    show("Candidate Filter", make_ands_explicit(filters));
  }
  if (state->analyze) scan_of(node)->explain_work(state);
}

constexpr CustomExecMethods kExecMethods{.CustomName = kNodeName,
                                         .BeginCustomScan = begin,
                                         .ExecCustomScan = execute,
                                         .EndCustomScan = end,
                                         .ReScanCustomScan = rescan,
                                         .ShutdownCustomScan = shut_down,
                                         .ExplainCustomScan = explain};

Node* create_state(CustomScan* /*plan*/) SERVER_STYLE {
  auto* state = pg::allocate<NearestState>();
  NodeSetTag(state, T_CustomScanState);
  state->base.methods = &kExecMethods;
  return pg::as_node(state);
}

}  // namespace

const CustomScanMethods kScanMethods{.CustomName = kNodeName,
                                     .CreateCustomScanState = create_state};

}  // namespace geoshard::node::nearest
