// PostGIS estimates a spatial join by comparing two histograms cell by cell, which takes as long as
// the nodes take over a small join. The result depends on nothing else, so a session keeps it.

#include <array>
#include <map>

#include "extension/pg/postgis.hpp"
#include "proxy/planner/planner.hpp"

extern "C" {
#include <optimizer/optimizer.h>
#include <parser/parsetree.h>
#include <utils/inval.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

/// The function, and each argument's table and column.
using JoinedColumns = std::array<Oid, 5>;

std::map<JoinedColumns, Selectivity> known_selectivities;
uint64_t statistics_changes = 0;

void listen_for_statistics() SERVER_STYLE {
  static bool listening = false;
  if (std::exchange(listening, true)) return;
  const auto forget = [](Datum, int, uint32) {
    known_selectivities.clear();
    ++statistics_changes;
  };
  CacheRegisterSyscacheCallback(STATRELATTINH, forget, 0);
}

bool identify_column(PlannerInfo* root, const Expr* argument, Oid* table, Oid* column) {
  if (!IsA(argument, Var)) return false;
  const Var* var = castNode(Var, argument);
  const RangeTblEntry* entry = planner_rt_fetch(var->varno, root);
  *table = entry->relid;
  *column = var->varattno;
  return entry->rtekind == RTE_RELATION && !entry->inh;
}

}  // namespace

void recall_join_selectivities(PlannerInfo* root, const RelOptInfo* rel) SERVER_STYLE {
  listen_for_statistics();
  for (auto* clause : pg::each<RestrictInfo>(rel->joininfo)) {
    pg::SpatialClause spatial{};
    if (clause->norm_selec >= 0 || bms_num_members(clause->clause_relids) != 2 ||
        !pg::match_spatial_clause(clause->clause, &spatial)) {
      continue;
    }
    JoinedColumns key{spatial.function};
    if (!identify_column(root, spatial.left, &key[1], &key[2]) ||
        !identify_column(root, spatial.right, &key[3], &key[4])) {
      continue;
    }
    if (const auto known = known_selectivities.find(key); known != known_selectivities.end()) {
      clause->norm_selec = known->second;
      continue;
    }
    SpecialJoinInfo join{.type = T_SpecialJoinInfo, .jointype = JOIN_INNER};
    join.min_lefthand = join.syn_lefthand = pull_varnos(root, pg::as_node(spatial.left));
    join.min_righthand = join.syn_righthand = pull_varnos(root, pg::as_node(spatial.right));
    const uint64_t changes_before = statistics_changes;
    const Selectivity estimate =
        clause_selectivity(root, pg::as_node(clause), 0, JOIN_INNER, &join);
    if (statistics_changes == changes_before)
      pg::entry([&] { known_selectivities[key] = estimate; });
  }
}

}  // namespace geoshard::proxy
