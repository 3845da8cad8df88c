#pragma once

// Statistics from a sample that did not come from the table's own pages. The types' own functions
// compute them, so they are what ANALYZE would store for a local table.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/htup.h>
#include <utils/relcache.h>
}

namespace geoshard::proxy {

struct StatisticsPlan;

/// `column_names` is NIL for all columns, which brings in the expressions of indexes too.
/// The plan, and all that follows from it, lives in the current memory context.
StatisticsPlan* plan_statistics(Relation table, List* column_names) SERVER_STYLE;

int rows_wanted(const StatisticsPlan* plan) SERVER_STYLE;

/// Replaces the rows of pg_statistic and of the table's extended statistics.
void store_statistics(StatisticsPlan* plan, HeapTuple* sample, int count,
                      double total_rows) SERVER_STYLE;

}  // namespace geoshard::proxy
