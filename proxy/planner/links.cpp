#include "proxy/planner/links.hpp"

#include "extension/pg/distance_call.hpp"
#include "proxy/planner/expression_sql.hpp"
#include "proxy/planner/near_clause.hpp"

namespace geoshard::proxy {
namespace {

const Var* as_column(Expr* expression) SERVER_STYLE {
  expression = pg::strip_geography_cast(expression);
  while (IsA(expression, RelabelType)) expression = castNode(RelabelType, expression)->arg;
  return IsA(expression, Var) ? castNode(Var, expression) : nullptr;
}

bool has_constant_distance(const pg::SpatialClause& clause) SERVER_STYLE {
  return clause.distance == nullptr || is_scan_constant(clause.distance);
}

/// The leaf whose cover is known for this column.
const RemoteRel* covered_leaf(Expr* expression, const RemoteRel* rel) SERVER_STYLE {
  const Var* column = as_column(expression);
  if (column == nullptr) return nullptr;
  for (const auto* leaf : pg::each<RemoteRel>(leaves_of(rel))) {
    if (!bms_is_member(column->varno, leaf->relids)) continue;
    const bool is_covered =
        leaf->kind == RemoteRel::Kind::kShipped || is_indexed_geometry(expression, leaf);
    return is_covered ? leaf : nullptr;
  }
  return nullptr;
}

void add_links(const pg::SpatialClause& clause, const RemoteRel* from_side,
               const RemoteRel* to_side, pg::PallocVector<Link>* links) SERVER_STYLE {
  for (const bool from_left : {true, false}) {
    Expr* from_argument = from_left ? clause.left : clause.right;
    const RemoteRel* from = covered_leaf(from_argument, from_side);
    const RemoteRel* to = covered_leaf(from_left ? clause.right : clause.left, to_side);
    if (from != nullptr && to != nullptr && to->kind == RemoteRel::Kind::kTable) {
      links->push_back({clause, from, as_column(from_argument), to});
    }
  }
}

void collect_links(const RemoteRel* rel, pg::PallocVector<Link>* links) SERVER_STYLE {
  if (rel->kind != RemoteRel::Kind::kJoin) return;
  collect_links(rel->outer, links);
  collect_links(rel->inner, links);
  if (rel->join_type == JOIN_FULL) return;
  for (const auto* expression : pg::each<Expr>(rel->join_clauses)) {
    pg::SpatialClause clause{};
    if (!match_near_clause(expression, &clause) || !has_constant_distance(clause)) continue;
    add_links(clause, rel->outer, rel->inner, links);
    if (rel->join_type == JOIN_INNER || rel->join_type == JOIN_SEMI) {
      add_links(clause, rel->inner, rel->outer, links);
    }
  }
}

}  // namespace

pg::PallocVector<Link> find_links(const RemoteRel* rel) SERVER_STYLE {
  pg::PallocVector<Link> links;
  collect_links(rel, &links);
  return links;
}

bool stays_within_cells(const Link& link) SERVER_STYLE {
  const auto is_cloned = [](const RemoteRel* leaf) {
    return leaf->kind == RemoteRel::Kind::kTable && leaf->table.is_cloned;
  };
  // A geometry is cloned by its box in the plane, which it may leave as a geography.
  const auto is_cast = [](Expr* side) { return pg::strip_geography_cast(side) != side; };
  return is_cloned(link.from) && is_cloned(link.to) &&
         link.from->table.colocation == link.to->table.colocation &&
         link.clause.distance == nullptr && !is_cast(link.clause.left) &&
         !is_cast(link.clause.right);
}

bool is_indexed_geometry(Expr* expression, const RemoteRel* table) SERVER_STYLE {
  const Var* column = as_column(expression);
  return column != nullptr && table->kind == RemoteRel::Kind::kTable &&
         static_cast<Index>(column->varno) == table->range_entry &&
         column->varattno == table->table.geom_attnum && column->varattno != InvalidAttrNumber;
}

Expr* window_shape(const pg::SpatialClause& clause, const RemoteRel* table) SERVER_STYLE {
  Expr* shape = is_indexed_geometry(clause.left, table)    ? clause.right
                : is_indexed_geometry(clause.right, table) ? clause.left
                                                           : nullptr;
  return shape != nullptr && is_scan_constant(shape) && has_constant_distance(clause) ? shape
                                                                                      : nullptr;
}

bool match_distance_key(Expr* key, const RemoteRel* table, pg::SpatialClause* out) SERVER_STYLE {
  pg::DistanceCall call{};
  if (!pg::match_distance(key, &call)) return false;
  *out = {.predicate = Predicate::kDWithin,
          .on_geography = call.measure != pg::Measure::kPlane,
          .left = call.left,
          .right = call.right};
  return window_shape(*out, table) != nullptr;
}

}  // namespace geoshard::proxy
