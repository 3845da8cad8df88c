#include "node_functions/nearest/rewrite.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/tree_walk.hpp"
#include "node_functions/join/planner.hpp"

extern "C" {
#include <optimizer/optimizer.h>
#include <optimizer/tlist.h>
#include <parser/parsetree.h>
#include <rewrite/rewriteManip.h>
#include <utils/fmgroids.h>
}

namespace geoshard::node::nearest {
namespace {

using pg::as_expr;
using pg::as_node;

/// Only a statement has a query identifier, so in a subquery we can use the field as a mark.
constexpr uint64 kSplitMark = 0x6e656172657374;

/// Which queries an expression takes values from.
struct References {
  Index depth;  // of the node being walked, below the query in question
  bool own;
  bool enclosing;
};

bool collect_references(Node* node, References* found) SERVER_STYLE {
  if (node == nullptr) return false;
  const auto note = [&](Index levels_up) {
    found->own |= levels_up == found->depth;
    found->enclosing |= levels_up > found->depth;
  };
  if (IsA(node, Var)) note(castNode(Var, node)->varlevelsup);
  if (IsA(node, PlaceHolderVar)) note(castNode(PlaceHolderVar, node)->phlevelsup);
  if (IsA(node, Aggref)) note(castNode(Aggref, node)->agglevelsup);
  if (IsA(node, GroupingFunc)) note(castNode(GroupingFunc, node)->agglevelsup);
  if (!IsA(node, Query)) return pg::walk_children(node, collect_references, found);
  ++found->depth;
  pg::walk_query(castNode(Query, node), collect_references, found);
  --found->depth;
  return false;
}

References references_of(Expr* expression) SERVER_STYLE {
  References found{};
  collect_references(as_node(expression), &found);
  return found;
}

bool is_correlated(Query* query) SERVER_STYLE {
  References found{};
  pg::walk_query(query, collect_references, &found);
  return found.enclosing;
}

List* conjuncts(Node* condition) SERVER_STYLE {
  if (condition == nullptr) return NIL;
  if (!is_andclause(condition)) return lappend(NIL, condition);
  List* all = NIL;
  for (auto* part : pg::each<Node>(castNode(BoolExpr, condition)->args)) {
    all = list_concat(all, conjuncts(part));
  }
  return all;
}

Node* conjunction(List* conditions) SERVER_STYLE {
  return conditions == NIL ? nullptr : as_node(make_ands_explicit(conditions));
}

/// Makes `inner` the only FROM item of `outer`.
void select_from(Query* outer, Query* inner, const char* alias, Node* condition) SERVER_STYLE {
  IncrementVarSublevelsUp(as_node(inner), 1, 1);
  List* names = NIL;
  for (auto* column : pg::each<TargetEntry>(inner->targetList)) {
    if (column->resjunk) continue;
    names = lappend(names, makeString(pstrdup(column->resname ? column->resname : "?column?")));
  }
  RangeTblEntry* entry = makeNode(RangeTblEntry);
  entry->rtekind = RTE_SUBQUERY;
  entry->subquery = inner;
  entry->eref = makeAlias(alias, names);
  entry->inFromCl = true;
  RangeTblRef* reference = makeNode(RangeTblRef);
  reference->rtindex = 1;
  outer->rtable = lappend(NIL, entry);
  outer->jointree = makeFromExpr(lappend(NIL, reference), condition);
}

struct InputColumns {
  Query* input;
  Expr* key;
  Index depth;

  Var* column_for(Expr* value) SERVER_STYLE {
    TargetEntry* column = tlist_member(value, input->targetList);
    if (column == nullptr) {
      const Var* var = IsA(value, Var) ? castNode(Var, value) : nullptr;
      const char* name =
          var != nullptr && var->varattno > 0
              ? get_rte_attribute_name(rt_fetch(var->varno, input->rtable), var->varattno)
              : "value";
      column = makeTargetEntry(value, static_cast<AttrNumber>(list_length(input->targetList) + 1),
                               pstrdup(name), false);
      input->targetList = lappend(input->targetList, column);
    }
    Var* reference = makeVarFromTargetEntry(1, column);
    reference->varlevelsup = depth;
    return reference;
  }
};

/// Replaces the key, and the query's own columns, by columns of the input.
Node* read_from_input(Node* node, InputColumns* columns) SERVER_STYLE {
  if (node == nullptr) return nullptr;
  if (columns->depth == 0 && equal(node, columns->key)) {
    return as_node(columns->column_for(pg::copy_node(columns->key)));
  }
  if (IsA(node, Var) && castNode(Var, node)->varlevelsup == columns->depth) {
    Var* own = pg::copy_node(castNode(Var, node));
    own->varlevelsup = 0;
    return as_node(columns->column_for(as_expr(own)));
  }
  if (!IsA(node, Query)) return pg::mutate_children(node, read_from_input, columns);
  ++columns->depth;
  Query* mutated =
      query_tree_mutator(castNode(Query, node), pg::untyped_callback(read_from_input), columns, 0);
  --columns->depth;
  return as_node(mutated);
}

Query* wrapped_in_from(Query* query) SERVER_STYLE {
  Query* wrapper = makeNode(Query);
  wrapper->commandType = CMD_SELECT;
  wrapper->canSetTag = true;
  for (auto* column : pg::each<TargetEntry>(query->targetList)) {
    if (column->resjunk) continue;
    wrapper->targetList =
        lappend(wrapper->targetList, makeTargetEntry(as_expr(makeVarFromTargetEntry(1, column)),
                                                     column->resno, column->resname, false));
  }
  select_from(wrapper, query, "nearest", nullptr);
  return wrapper;
}

bool expose(Node* node, bool* found) SERVER_STYLE {
  if (node == nullptr) return false;
  NearestQuery nearest{};
  if (IsA(node, Query)) {
    *found |= match_nearest_query(castNode(Query, node), &nearest);
    return pg::walk_query(castNode(Query, node), expose, found);
  }
  pg::walk_children(node, expose, found);
  if (IsA(node, SubLink)) {
    SubLink* link = castNode(SubLink, node);
    Query* query = castNode(Query, link->subselect);
    if (link->subLinkType != EXISTS_SUBLINK && match_nearest_query(query, &nearest)) {
      link->subselect = as_node(wrapped_in_from(query));
    }
  }
  return false;
}

}  // namespace

bool match_nearest_query(Query* query, NearestQuery* out) SERVER_STYLE {
  if (query->sortClause == NIL || query->limitCount == nullptr || query->hasAggs ||
      query->groupClause != NIL || query->groupingSets != NIL || query->havingQual != nullptr ||
      query->hasWindowFuncs || query->hasTargetSRFs || query->distinctClause != NIL ||
      query->setOperations != nullptr || query->rowMarks != NIL) {
    return false;
  }
  auto* order = linitial_node(SortGroupClause, query->sortClause);
  if (order->nulls_first || get_opcode(order->sortop) != F_FLOAT8LT) return false;

  Expr* distance = get_sortgroupclause_tle(order, query->targetList)->expr;
  DistanceCall call{};
  if (!match_distance(distance, &call) || contain_volatile_functions(as_node(distance))) {
    return false;
  }
  *out = references_of(call.left).own ? NearestQuery{distance, call.left, call.right}
                                      : NearestQuery{distance, call.right, call.left};
  const References key = references_of(out->key);
  const References probe = references_of(out->probe);
  return key.own && !key.enclosing && probe.enclosing && !probe.own && spatial_join_is_active();
}

Query* split_off_input(Query* query, const NearestQuery& nearest) SERVER_STYLE {
  // The WITH list goes to the input, where a subquery that stays behind would not find it.
  if (query->cteList != NIL && query->hasSubLinks) return nullptr;

  Query* split = pg::copy_node(query);
  List* once = NIL;
  List* per_probe = NIL;
  for (auto* condition : pg::each<Expr>(conjuncts(split->jointree->quals))) {
    const bool varies =
        references_of(condition).enclosing || contain_volatile_functions(as_node(condition));
    List*& group = varies ? per_probe : once;
    group = lappend(group, condition);
  }

  Query* input = makeNode(Query);
  input->commandType = CMD_SELECT;
  input->canSetTag = true;
  input->hasSubLinks = split->hasSubLinks;
  input->hasRowSecurity = split->hasRowSecurity;
  input->hasRecursive = std::exchange(split->hasRecursive, false);
  input->cteList = std::exchange(split->cteList, NIL);
  input->rtable = split->rtable;
  input->jointree = makeFromExpr(split->jointree->fromlist, conjunction(once));
  // OFFSET 0 keeps the planner from merging the two queries again.
  input->limitOffset = as_node(
      makeConst(INT8OID, -1, InvalidOid, sizeof(int64), Int64GetDatum(0), false, FLOAT8PASSBYVAL));

  InputColumns columns{input, nearest.key, 0};
  split->targetList = castNode(List, read_from_input(as_node(split->targetList), &columns));
  Node* condition = read_from_input(conjunction(per_probe), &columns);
  if (is_correlated(input) || contain_volatile_functions(as_node(input))) return nullptr;

  select_from(split, input, "candidate", condition);
  split->queryId = kSplitMark;
  return split;
}

bool has_split_input(const Query* query) { return query->queryId == kSplitMark; }

bool expose_nearest_queries(Query* query) SERVER_STYLE {
  bool found = false;
  pg::walk_query(query, expose, &found);
  return found;
}

}  // namespace geoshard::node::nearest
