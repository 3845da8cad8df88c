#include "node_functions/query/share.hpp"

#include <map>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/catalog_scan.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/tree_walk.hpp"
#include "node_functions/query/own_function.hpp"
#include "node_functions/query/pack.hpp"
#include "node_functions/rtree_join/refinement.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <optimizer/tlist.h>
#include <tcop/tcopprot.h>
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

constexpr pg::CatalogIndex kMembers{"geoshard_node", "member_pkey"};
constexpr pg::CatalogIndex kGlobalIndex{"geoshard_node", "global_index_pkey"};

std::string quoted(const std::string& text) { return pg::call(quote_literal_cstr, text.c_str()); }

std::vector<Fragment> read_index(const JoinInput& input, Snapshot snapshot) {
  if (input.table == 0) return input.growth;
  std::vector<Fragment> index;
  pg::scan_catalog(kGlobalIndex, Int32GetDatum(input.table), snapshot, [&](const auto& row) {
    Fragment& fragment = index.emplace_back(pg::read_fragment(row));
    if (const Fragment* grown = find_fragment(input.growth, fragment.id)) {
      fragment.cover.add(grown->cover);
    }
  });
  if (index.empty()) {
    throw Error(sqlstate::kObjectNotInPrerequisiteState,
                "this node's global index lacks table " + std::to_string(input.table))
        .with_hint("Check that the node's address leads to the database that was added.");
  }
  return index;
}

/// By input.
std::vector<std::vector<Holding>> holdings_of_tasks(const JoinRequest& request, NodeId self,
                                                    std::string_view view) {
  Snapshot snapshot = pg::call(RegisterSnapshot, snapshot_for_view(view));
  std::vector<std::vector<Fragment>> indexes;
  std::vector<std::vector<Fragment>> candidates;
  for (const JoinInput& input : request.inputs) {
    indexes.push_back(read_index(input, snapshot));
    candidates.push_back(candidate_fragments(input, indexes.back()));
  }
  pg::call(UnregisterSnapshot, snapshot);
  const Shares shares = JoinDivision(request, std::move(candidates)).shares(self);
  query_statistics().own.tasks += shares.tasks;
  std::vector<std::vector<Holding>> all;
  for (size_t i = 0; i < indexes.size(); ++i) {
    all.push_back(holdings(request.inputs[i], shares.inputs[i], indexes[i]));
  }
  return all;
}

/// This node's part of one join.
class OwnShares {
 public:
  OwnShares(std::string_view request, std::string_view view)
      : request_(JoinRequest::decode(request)), view_(bytea_literal(view)) {
    pg::scan_catalog(kMembers, std::nullopt, nullptr, [&](const auto& row) {
      const NodeId id = DatumGetInt32(row.datum("node_id"));
      names_[id] = row.bytes("name");
      if (DatumGetBool(row.datum("is_self"))) self_ = id;
    });
    holdings_ = request_.rtree_join.empty() ? holdings_of_tasks(request_, self_, view)
                                            : holdings_of_candidates(request_, self_);
  }

  /// Empty if no row is needed. `definitions` is the list of the columns' names and types.
  [[nodiscard]] std::string query_for(size_t number, const std::string& definitions) const {
    if (number >= request_.inputs.size()) {
      throw Error(sqlstate::kInvalidParameterValue, "the join request has no such input");
    }
    const JoinInput& input = request_.inputs[number];
    const std::vector<Holding>& parts = holdings_[number];
    if (input.stash != 0) {
      double rows = 0;
      for (const Holding& part : parts) rows += part.expected_rows;
      return scan_of("stashed(" + std::to_string(input.stash), rows, definitions);
    }
    std::string sql;
    for (const Holding& part : parts) {
      const bool is_local = part.node == self_ || part.node == kEveryNode;
      const std::string arm =
          is_local ? select_from_storage(part.selection, part.storage, part.conditions)
                   : scan_of(fetch_of(part), part.expected_rows, definitions);
      // Local rows come first, so that the peers' have time to arrive.
      if (sql.empty()) {
        sql = arm;
      } else {
        sql = is_local ? arm + " UNION ALL " + sql : sql + " UNION ALL " + arm;
      }
    }
    return sql;
  }

 private:
  static std::string scan_of(const std::string& open_call, double rows,
                             const std::string& definitions) {
    return "SELECT * FROM geoshard_node." + open_call + ", " +
           std::to_string(static_cast<int64_t>(std::clamp(rows, 1.0, 1e18))) + ") t(" +
           definitions + ")";
  }

  [[nodiscard]] std::string fetch_of(const Holding& part) const {
    std::string storage;
    for (const int64_t id : part.storage) {
      storage += (storage.empty() ? "" : ",") + std::to_string(id);
    }
    std::string conditions;
    for (const std::string& condition : part.conditions) {
      conditions += (conditions.empty() ? "" : ", ") + quoted(condition);
    }
    const auto peer = names_.find(part.node);
    if (peer == names_.end()) {
      throw Error(sqlstate::kSerializationFailure, "a node that this query needs has been removed")
          .with_hint("Retry the transaction.");
    }
    return "get_remote_fragment(" + quoted(peer->second) + ", '{" + storage + "}', ARRAY[" +
           conditions + "]::text[], " + quoted(part.selection.columns) + ", " +
           quoted(part.selection.outputs) + ", " + quoted(part.selection.filter) + ", " + view_;
  }

  JoinRequest request_;
  std::string view_;
  NodeId self_ = kEveryNode;
  std::map<NodeId, std::string> names_;
  std::vector<std::vector<Holding>> holdings_;
};

struct Expansion {
  Node* view;
  ParamListInfo parameters;
  Datum request;
  const OwnShares* shares;
};

/// A list such as "c1 integer, c2 text" or "NULL::integer, NULL::text".
const char* column_list(const List* types, bool as_nulls) SERVER_STYLE {
  StringInfo list = makeStringInfo();
  for (int i = 0; i < list_length(types); ++i) {
    appendStringInfo(list, "%s%s%s", i > 0 ? ", " : "", as_nulls ? "NULL::" : psprintf("c%d ", i),
                     format_type_extended(list_nth_oid(types, i), -1,
                                          FORMAT_TYPE_TYPEMOD_GIVEN | FORMAT_TYPE_FORCE_QUALIFY));
  }
  return list->data;
}

const char* share_query(const FuncExpr* call, const List* types, Expansion* state) SERVER_STYLE {
  const Datum request = constant_argument(linitial(call->args), state->parameters);
  const Datum input = constant_argument(lsecond(call->args), state->parameters);
  const Datum view = constant_argument(state->view, state->parameters);
  const char* definitions = column_list(types, false);
  const char* sql = pg::entry([&] {
    if (state->shares == nullptr || state->request != request) {
      state->request = request;
      state->shares = pg::make_owned<OwnShares>(CurrentMemoryContext, pg::varlena_bytes(request),
                                                pg::varlena_bytes(view));
    }
    return pg::call(pstrdup, state->shares->query_for(DatumGetInt32(input), definitions).c_str());
  });
  return *sql != '\0' ? sql : psprintf("SELECT %s WHERE false", column_list(types, true));
}

Query* analyzed(const char* sql, List* types) SERVER_STYLE {
  const List* statements = pg_parse_query(sql);
  if (list_length(statements) == 1 && IsA(linitial_node(RawStmt, statements)->stmt, SelectStmt)) {
    Query* query =
        linitial_node(Query, pg_analyze_and_rewrite_fixedparams(linitial_node(RawStmt, statements),
                                                                sql, nullptr, 0, nullptr));
    if (query->commandType == CMD_SELECT && !query->hasModifyingCTE &&
        tlist_same_datatypes(query->targetList, types, false)) {
      return query;
    }
  }
  ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
          errmsg("a fragment's columns are not those that the proxy expects"),
          errhint("Change distributed tables only through the proxy."));
}

void expand(RangeTblEntry* entry, Expansion* state) SERVER_STYLE {
  if (entry->rtekind != RTE_FUNCTION || entry->funcordinality ||
      list_length(entry->functions) != 1) {
    return;
  }
  const auto* function = linitial_node(RangeTblFunction, entry->functions);
  const FuncExpr* call = as_call_of(function->funcexpr, "share");
  if (call == nullptr) return;
  entry->subquery =
      analyzed(share_query(call, function->funccoltypes, state), function->funccoltypes);
  entry->rtekind = RTE_SUBQUERY;
  entry->functions = NIL;
  entry->lateral = false;
}

bool expand_all(Node* node, Expansion* state) SERVER_STYLE {
  if (node == nullptr) return false;
  if (IsA(node, RangeTblEntry)) {
    expand(castNode(RangeTblEntry, node), state);
    return false;
  }
  if (IsA(node, Query)) {
    return pg::walk_query(castNode(Query, node), expand_all, state, QTW_EXAMINE_RTES_AFTER);
  }
  return pg::walk_children(node, expand_all, state);
}

}  // namespace

void expand_shares(Query* query, Node* view, ParamListInfo parameters) SERVER_STYLE {
  Expansion state{.view = view, .parameters = parameters};
  expand_all(pg::as_node(query), &state);
}

GEOSHARD_FUNCTION(geoshard_node_share) { refuse_direct_call("share"); }

}  // namespace geoshard::node
