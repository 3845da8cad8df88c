#include "proxy/analyze/statistics.hpp"

#include <algorithm>

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/indexing.h>
#include <catalog/pg_statistic.h>
#include <commands/vacuum.h>
#include <executor/executor.h>
#include <statistics/statistics.h>
#include <utils/array.h>
#include <utils/attoptcache.h>
#include <utils/datum.h>
#include <utils/rel.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {

struct StatisticsPlan {
  Relation table;
  VacAttrStats** columns;
  int column_count;
  /// In step: the columns of indexes, and the expressions that they hold.
  List* index_columns;
  List* expressions;
};

namespace {

/// Null for a column that is to have no statistics.
VacAttrStats* examine(Relation relation, int attnum, Node* expression) SERVER_STYLE {
  const auto* column = TupleDescAttr(RelationGetDescr(relation), attnum - 1);
  if (column->attisdropped || column->attstattarget == 0) return nullptr;
  auto* stats = pg::allocate<VacAttrStats>();
  stats->attr = pg::allocate<FormData_pg_attribute>();
  std::memcpy(stats->attr, column, ATTRIBUTE_FIXED_PART_SIZE);
  stats->tupattnum = attnum;
  stats->anl_context = CurrentMemoryContext;
  // An index may store another type than its expression gives, and may choose the collation.
  stats->attrtypid = expression != nullptr ? exprType(expression) : column->atttypid;
  stats->attrtypmod = expression != nullptr ? exprTypmod(expression) : column->atttypmod;
  stats->attrcollid =
      expression != nullptr ? relation->rd_indcollation[attnum - 1] : column->attcollation;
  HeapTuple type_row = SearchSysCacheCopy1(TYPEOID, ObjectIdGetDatum(stats->attrtypid));
  const auto* type = stats->attrtype = reinterpret_cast<Form_pg_type>(GETSTRUCT(type_row));
  std::fill_n(stats->statypid, STATISTIC_NUM_SLOTS, stats->attrtypid);
  std::fill_n(stats->statyplen, STATISTIC_NUM_SLOTS, type->typlen);
  std::fill_n(stats->statypbyval, STATISTIC_NUM_SLOTS, type->typbyval);
  std::fill_n(stats->statypalign, STATISTIC_NUM_SLOTS, type->typalign);

  const bool is_supported =
      OidIsValid(type->typanalyze)
          ? DatumGetBool(OidFunctionCall1(type->typanalyze, PointerGetDatum(stats)))
          : std_typanalyze(stats);
  return is_supported && stats->compute_stats != nullptr && stats->minrows > 0 ? stats : nullptr;
}

void plan_index(StatisticsPlan* plan, Oid index_id) SERVER_STYLE {
  Relation index = index_open(index_id, AccessShareLock);
  // The planner takes no statistics from a partial index.
  List* expressions =
      RelationGetIndexPredicate(index) == NIL ? RelationGetIndexExpressions(index) : NIL;
  for (int i = 0, next = 0; next < list_length(expressions); ++i) {
    if (index->rd_index->indkey.values[i] != 0) continue;
    auto* expression = static_cast<Node*>(list_nth(expressions, next++));
    if (VacAttrStats* stats = examine(index, i + 1, expression)) {
      plan->index_columns = lappend(plan->index_columns, stats);
      plan->expressions = lappend(plan->expressions, expression);
    }
  }
  index_close(index, NoLock);
}

Datum fetch_column(VacAttrStats* stats, int row, bool* is_null) {
  return heap_getattr(stats->rows[row], stats->tupattnum, stats->tupDesc, is_null);
}

Datum fetch_result(VacAttrStats* stats, int row, bool* is_null) {
  *is_null = stats->exprnulls[row];
  return stats->exprvals[row];
}

void evaluate(Expr* expression, TupleDesc columns, HeapTuple* sample, int count,
              VacAttrStats* stats) SERVER_STYLE {
  stats->exprvals = pg::allocate<Datum>(count);
  stats->exprnulls = pg::allocate<bool>(count);
  stats->rowstride = 1;
  EState* executor = CreateExecutorState();
  ExprContext* context = GetPerTupleExprContext(executor);
  context->ecxt_scantuple = MakeSingleTupleTableSlot(columns, &TTSOpsHeapTuple);
  ExprState* state = ExecPrepareExpr(expression, executor);
  for (int i = 0; i < count; ++i) {
    CHECK_FOR_INTERRUPTS();
    ResetExprContext(context);
    ExecStoreHeapTuple(sample[i], context->ecxt_scantuple, false);
    const Datum value = ExecEvalExprSwitchContext(state, context, &stats->exprnulls[i]);
    if (stats->exprnulls[i]) continue;
    stats->exprvals[i] = datumCopy(value, stats->attrtype->typbyval, stats->attrtype->typlen);
  }
  ExecDropSingleTupleTableSlot(context->ecxt_scantuple);
  FreeExecutorState(executor);
}

Datum array_of_numbers(const float4* numbers, int count) SERVER_STYLE {
  auto* elements = pg::allocate<Datum>(count);
  std::transform(numbers, numbers + count, elements, Float4GetDatum);
  return PointerGetDatum(
      construct_array(elements, count, FLOAT4OID, sizeof(float4), true, TYPALIGN_INT));
}

void write_row(const VacAttrStats* stats) SERVER_STYLE {
  Datum values[Natts_pg_statistic] = {};
  bool nulls[Natts_pg_statistic];
  std::fill_n(nulls, Natts_pg_statistic, true);
  const auto set = [&](int column, Datum value) {
    values[column - 1] = value;
    nulls[column - 1] = false;
  };
  set(Anum_pg_statistic_starelid, ObjectIdGetDatum(stats->attr->attrelid));
  set(Anum_pg_statistic_staattnum, Int16GetDatum(stats->attr->attnum));
  set(Anum_pg_statistic_stainherit, BoolGetDatum(false));
  set(Anum_pg_statistic_stanullfrac, Float4GetDatum(stats->stanullfrac));
  set(Anum_pg_statistic_stawidth, Int32GetDatum(stats->stawidth));
  set(Anum_pg_statistic_stadistinct, Float4GetDatum(stats->stadistinct));
  for (int slot = 0; slot < STATISTIC_NUM_SLOTS; ++slot) {
    set(Anum_pg_statistic_stakind1 + slot, Int16GetDatum(stats->stakind[slot]));
    set(Anum_pg_statistic_staop1 + slot, ObjectIdGetDatum(stats->staop[slot]));
    set(Anum_pg_statistic_stacoll1 + slot, ObjectIdGetDatum(stats->stacoll[slot]));
    if (stats->numnumbers[slot] > 0) {
      set(Anum_pg_statistic_stanumbers1 + slot,
          array_of_numbers(stats->stanumbers[slot], stats->numnumbers[slot]));
    }
    if (stats->numvalues[slot] > 0) {
      set(Anum_pg_statistic_stavalues1 + slot,
          PointerGetDatum(construct_array(stats->stavalues[slot], stats->numvalues[slot],
                                          stats->statypid[slot], stats->statyplen[slot],
                                          stats->statypbyval[slot], stats->statypalign[slot])));
    }
  }

  Relation catalog = table_open(StatisticRelationId, RowExclusiveLock);
  HeapTuple row = heap_form_tuple(RelationGetDescr(catalog), values, nulls);
  if (HeapTuple old = SearchSysCacheCopy3(STATRELATTINH, values[0], values[1], values[2])) {
    CatalogTupleUpdate(catalog, &old->t_self, row);
  } else {
    CatalogTupleInsert(catalog, row);
  }
  table_close(catalog, RowExclusiveLock);
}

void compute(VacAttrStats* stats, AnalyzeAttrFetchFunc fetch, int count,
             double total_rows) SERVER_STYLE {
  MemoryContext scratch =
      AllocSetContextCreate(CurrentMemoryContext, "geoshard column", ALLOCSET_DEFAULT_SIZES);
  MemoryContext previous = MemoryContextSwitchTo(scratch);
  stats->compute_stats(stats, fetch, count, total_rows);
  const AttributeOpts* options = get_attribute_options(stats->attr->attrelid, stats->attr->attnum);
  if (options != nullptr && options->n_distinct != 0) {
    stats->stadistinct = static_cast<float4>(options->n_distinct);
  }
  if (stats->stats_valid) write_row(stats);
  MemoryContextSwitchTo(previous);
  MemoryContextDelete(scratch);
}

bool is_named(Relation table, int attnum, List* column_names) SERVER_STYLE {
  auto* column = TupleDescAttr(RelationGetDescr(table), attnum - 1);
  return column_names == NIL || list_member(column_names, makeString(NameStr(column->attname)));
}

}  // namespace

StatisticsPlan* plan_statistics(Relation table, List* column_names) SERVER_STYLE {
  const int width = RelationGetNumberOfAttributes(table);
  auto* plan = pg::allocate<StatisticsPlan>();
  *plan = {.table = table, .columns = pg::allocate<VacAttrStats*>(width)};
  for (int attnum = 1; attnum <= width; ++attnum) {
    if (!is_named(table, attnum, column_names)) continue;
    VacAttrStats* stats = examine(table, attnum, nullptr);
    if (stats != nullptr) plan->columns[plan->column_count++] = stats;
  }
  const List* indexes = column_names == NIL ? RelationGetIndexList(table) : NIL;
  for (int i = 0; i < list_length(indexes); ++i) plan_index(plan, list_nth_oid(indexes, i));
  return plan;
}

int rows_wanted(const StatisticsPlan* plan) SERVER_STYLE {
  int rows = ComputeExtStatisticsRows(plan->table, plan->column_count, plan->columns);
  for (int i = 0; i < plan->column_count; ++i) rows = std::max(rows, plan->columns[i]->minrows);
  for (const auto* stats : pg::each<VacAttrStats>(plan->index_columns)) {
    rows = std::max(rows, stats->minrows);
  }
  return rows;
}

void store_statistics(StatisticsPlan* plan, HeapTuple* sample, int count,
                      double total_rows) SERVER_STYLE {
  TupleDesc columns = RelationGetDescr(plan->table);
  for (int i = 0; i < plan->column_count; ++i) {
    plan->columns[i]->rows = sample;
    plan->columns[i]->tupDesc = columns;
    compute(plan->columns[i], fetch_column, count, total_rows);
  }
  for (int i = 0; i < list_length(plan->expressions); ++i) {
    auto* stats = static_cast<VacAttrStats*>(list_nth(plan->index_columns, i));
    evaluate(static_cast<Expr*>(list_nth(plan->expressions, i)), columns, sample, count, stats);
    compute(stats, fetch_result, count, total_rows);
  }
  BuildRelationExtStatistics(plan->table, false, total_rows, count, sample, plan->column_count,
                             plan->columns);
}

}  // namespace geoshard::proxy
