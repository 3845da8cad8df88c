#include "proxy/ddl/fragments.hpp"

#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/latest.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/membership/membership.hpp"

namespace geoshard::proxy {

Holdings holdings_of(const TableInfo& table) {
  Holdings holdings;
  const std::shared_ptr<const Layout> layout = read_latest_layout(table);
  for (const Fragment& fragment : layout->fragments) {
    for (const NodeId node :
         fragment.node == kEveryNode ? node_ids() : std::vector{fragment.node}) {
      holdings[node].push_back(fragment.storage);
    }
  }
  return holdings;
}

void on_fragments(const TableInfo& table,
                  const std::function<std::vector<std::string>(NodeId, int64_t storage)>& sql) {
  hold_membership();
  note_written(table.id);
  std::vector<pg::ReplyPtr> replies;
  for (const auto& [node, storages] : holdings_of(table)) {
    std::vector<pg::Statement> group;
    for (const int64_t storage : storages) {
      for (std::string& statement : sql(node, storage)) group.push_back({std::move(statement)});
    }
    if (!group.empty()) replies.push_back(connection_for_write(node)->send(std::move(group)));
  }
  pg::await(replies);
}

void on_all_copies(const TableInfo& table,
                   const std::function<std::string(const std::string& name)>& sql) {
  on_fragments(table, [&](NodeId /*node*/, int64_t storage) {
    return std::vector{sql(storage_name(storage))};
  });
  std::vector<pg::ReplyPtr> replies;
  for (const pg::TextRow& copy :
       run_sql("SELECT node_id, storage FROM geoshard_internal.spare_storage "
               "WHERE table_id = $1::int AND retired_by IS NOT NULL",
               {std::to_string(table.id)})) {
    replies.push_back(
        connection_for_write(std::stoi(*copy[0]))->send({sql(storage_name(std::stoll(*copy[1])))}));
  }
  pg::await(replies);
}

void alter_fragments(const TableInfo& table, const std::vector<std::string>& changes) {
  for (const std::string& change : changes) {
    on_all_copies(table,
                  [&](const std::string& name) { return "ALTER TABLE " + name + " " + change; });
  }
}

BuiltIndexes::BuiltIndexes(const TableInfo& table) {
  hold_membership();
  std::map<NodeId, pg::ReplyPtr> replies;
  for (const auto& [node, storages] : holdings_of(table)) {
    std::string list;
    for (const int64_t storage : storages) {
      built_[{node, storage}];
      list += (list.empty() ? "{" : ",") + std::to_string(storage);
    }
    replies[node] = connection_for_write(node)->send({R"(
        SELECT storage, split_part(c.relname, '_', 3)
        FROM unnest($1::bigint[]) storage
        JOIN pg_index i ON i.indrelid = ('geoshard_data.fragment_' || storage)::regclass
        JOIN pg_class c ON c.oid = i.indexrelid
        WHERE c.relname ~ '^fragment_\d+_\d+$')",
                                                      {pg::Parameter::text(list + "}")}});
  }
  for (const auto& [node, reply] : replies) {
    for (const pg::TextRow& row : pg::await(reply).rows) {
      built_[{node, std::stoll(row.at(0).value())}].insert(to_oid(row.at(1).value()));
    }
  }
}

std::set<Oid> indexes_of(Relation shell) {
  std::set<Oid> indexes;
  const List* list = pg::call(RelationGetIndexList, shell);
  for (int i = 0; i < list_length(list); ++i) indexes.insert(list_nth_oid(list, i));
  return indexes;
}

void sync_indexes(Relation shell, const TableInfo& table, const std::set<Oid>& wanted) {
  const BuiltIndexes built(table);
  const std::set<Oid> present = indexes_of(shell);
  std::vector<NodeIndex> buildable;
  for (const Oid oid : wanted) {
    if (auto index = NodeIndex::of(shell, oid, node_ids())) buildable.push_back(std::move(*index));
  }
  on_fragments(table, [&](NodeId node, int64_t storage) {
    std::vector<std::string> statements;
    const std::set<Oid>& own = built.of(node, storage);
    for (const NodeIndex& index : buildable) {
      if (!own.contains(index.oid)) statements.push_back(index.create(storage));
    }
    // Last, since this locks readers out.
    for (const Oid index : own) {
      if (present.contains(index)) continue;
      statements.push_back("DROP INDEX geoshard_data." + NodeIndex::name(storage, index));
    }
    return statements;
  });
}

}  // namespace geoshard::proxy
