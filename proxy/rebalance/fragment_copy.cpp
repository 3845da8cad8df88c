#include "proxy/rebalance/fragment_copy.hpp"

#include <algorithm>
#include <map>

#include "extension/core/index/copies.hpp"
#include "extension/core/join/fragment_sql.hpp"
#include "extension/core/write/change.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/wait.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/distribute/fragment_loader.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/spare_storage.hpp"

extern "C" {
#include <access/table.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;

Parameter peer_name(NodeId node) {
  const std::vector<Member> nodes = read_nodes();
  const auto is_it = [&](const Member& each) { return each.id == node; };
  return Parameter::text(std::find_if(nodes.begin(), nodes.end(), is_it)->name);
}

}  // namespace

FragmentCopy::FragmentCopy(const TableInfo& table, FragmentId source, std::vector<Fragment> targets,
                           Pieces division, Snapshot snapshot,
                           const std::function<void()>& meanwhile)
    : layout_(read_layout(table, snapshot)),
      source_(*find_fragment(layout_->fragments, source)),
      division_(std::move(division)) {
  Relation shell = pg::call(table_open, table.shell, AccessShareLock);
  owner_ = shell->rd_rel->relowner;
  definition_.emplace(shell, table, node_ids());
  pg::call(table_close, shell, NoLock);

  // Only the proxy has a user's method. It alone places copies too, since writers must find them
  // just where it expects them. A read must not come between the steps of a load.
  const StoredColumns& columns = definition_->columns();
  std::optional<NodeStream> relayed;
  if ((OidIsValid(layout_->key_function) || table.is_cloned) && targets.size() > 1) {
    relayed = NodeStream::open(source_.node, columns.select(source_.storage), snapshot);
  }
  for (const Fragment& target : targets) {
    claim_storage(target.node, target.storage);
    pieces_.push_back({target});
  }
  FragmentLoader loader(*definition_, std::move(targets));
  if (relayed) {
    route(std::move(*relayed), columns.types_with_row_id(),
          [&](size_t piece, const Position& position, const Datum* values, const bool* nulls) {
            table.is_cloned ? loader.add_cloned(piece, position, values, nulls)
                            : loader.add(piece, position, values, nulls);
          });
  } else {
    loader.add_on_nodes([&](NodeId node) {
      return pg::Statement{
          "SELECT geoshard_node.load_query($1, $2, $3)",
          {node == source_.node ? Parameter::null() : peer_name(source_.node),
           Parameter::text(placed_rows(node)), Parameter::bytes(encode_view(snapshot))}};
    });
  }
  loader.end_rows();
  while (!pg::wait_until([&] { return loader.is_answered(); },
                         pg::Clock::now() + std::chrono::seconds(1))) {
    meanwhile();
  }
  std::vector<Fragment> loaded = loader.await_fragments();
  for (size_t i = 0; i < pieces_.size(); ++i) pieces_[i].fragment = std::move(loaded[i]);
}

/// The query for the rows of a node's pieces, each with its key and its piece's number there.
std::string FragmentCopy::placed_rows(NodeId node) const {
  const StoredColumns& columns = definition_->columns();
  std::string aliases;
  for (size_t i = 1; i <= columns.names.size(); ++i) aliases += "c" + std::to_string(i) + ", ";
  std::string own;
  for (size_t i = 0; i < pieces_.size(); ++i) {
    if (pieces_[i].fragment.node == node) own += (own.empty() ? "" : ",") + std::to_string(i);
  }
  // A whole fragment of a user's method keeps its order.
  const std::string key = OidIsValid(layout_->key_function)
                              ? "row_number() OVER ()"
                              : "coalesce(geoshard_node.row_key(c" +
                                    std::to_string(definition_->geom_position()) + ", " +
                                    bytea_literal(layout_->keys.encode()) + "), 0)";
  const std::string keyed = "SELECT *, " + key + " AS key FROM (" +
                            columns.select(source_.storage) + ") t(" + aliases + "id) OFFSET 0";
  const std::string numbered =
      "SELECT *, array_position('{" + own + "}'::integer[], geoshard_node.piece_of(key, id, " +
      bytea_literal(division_.encode()) + ")) - 1 AS number FROM (" + keyed + ") t OFFSET 0";
  return "SELECT * FROM (" + numbered + ") t WHERE number IS NOT NULL";
}

void FragmentCopy::route(NodeStream rows, const std::vector<Oid>& types,
                         const Visitor& visit) const {
  RowRouter router(layout_);
  FragmentReader reader({std::move(rows)}, types);
  const int geometry = definition_->geom_position() - 1;
  std::optional<CellMap> cells;
  if (layout_->cells && !division_.cuts.empty()) cells = layout_->cells->divided(division_.cuts);
  const size_t first = cells ? cells->home(division_.cuts.front()) - 1 : 0;
  pg::run_as(owner_, [&] {
    reader.for_each([&](const Datum* values, const bool* nulls) {
      const int64_t row_id = DatumGetInt64(values[types.size() - 1]);
      const Position position = router.route(values[geometry], nulls[geometry], row_id).position;
      if (!cells || !is_copy(row_id)) visit(division_.piece_of(position), position, values, nulls);
      if (!cells) return;
      const size_t home = cells->home({position.key, std::abs(row_id)});
      for (const size_t range : copies_of(*cells, values[geometry], nulls[geometry], home)) {
        if (range < first || range > first + division_.cuts.size()) continue;
        visit(range - first, {position.key, copy_id(std::abs(row_id))}, values, nulls);
      }
    });
  });
}

int64_t FragmentCopy::catch_up(Snapshot from, Snapshot to) {
  const int64_t removed = apply(false, from, to);
  return removed + apply(true, to, from);
}

int64_t FragmentCopy::apply(bool inserts, Snapshot shown, Snapshot hidden) {
  const StoredColumns& columns = definition_->columns();
  const size_t count = columns.names.size();
  std::string query = "SELECT ";
  std::vector<Oid> types;
  for (size_t i = 0; i < count; ++i) {
    query += columns.names[i] + ", ";
    types.push_back(pg::call(pg::stored_type, columns.types[i]));
  }
  query += std::string(kRowIdColumn) +
           " FROM geoshard_node.rows_only_in(NULL::" + storage_name(source_.storage) + ", " +
           bytea_literal(encode_view(shown)) + ", " + bytea_literal(encode_view(hidden)) + ")";
  types.push_back(INT8OID);

  std::vector<Oid> change_types = types;
  change_types.insert(change_types.end(), {INT8OID, CHAROID, BYTEAOID});
  std::vector<pg::RowEncoder> batches;
  for (size_t i = 0; i < pieces_.size(); ++i) batches.emplace_back(change_types);
  std::vector<std::pair<size_t, pg::ReplyPtr>> replies;
  const auto send = [&](size_t piece) {
    const Fragment& target = pieces_[piece].fragment;
    const ConnectionPtr connection = connection_for_write(target.node);
    connection->traffic().rows_sent += batches[piece].rows();
    replies.emplace_back(
        piece, connection->send({"SELECT geoshard_node.write_rows($1, $2)",
                                 {Parameter::number(target.storage),
                                  Parameter::bytes(std::string(batches[piece].finish()))}}));
    pg::flush(*connection);
  };

  std::vector<Datum> change(change_types.size());
  const auto absent = std::make_unique<bool[]>(change_types.size());
  std::fill_n(absent.get(), count, true);
  absent[count + kChangeKept] = true;
  change[count + kChangeKind] =
      CharGetDatum(static_cast<char>(inserts ? Change::kInsert : Change::kDelete));
  const int geometry = definition_->geom_position() - 1;
  int64_t rows = 0;
  route(NodeStream::open(source_.node, query, shown), types,
        [&](size_t piece, const Position& position, const Datum* values, const bool* nulls) {
          if (inserts) {
            std::copy_n(values, count, change.begin());
            std::copy_n(nulls, count, absent.get());
          }
          const bool is_own = !is_copy(position.row_id);
          if (is_own && inserts && !nulls[geometry]) {
            pieces_[piece].growth.add(pg::stored_geometry_header(values[geometry]));
          }
          change[count + kChangeRowId] = Int64GetDatum(position.row_id);
          change[count + kChangeKey] = Int64GetDatum(position.key);
          batches[piece].add(change.data(), absent.get());
          if (is_own) pieces_[piece].added_rows += inserts ? 1 : -1;
          ++rows;
          if (batches[piece].size() >= pg::kBatchSize) send(piece);
        });
  for (size_t piece = 0; piece < pieces_.size(); ++piece) {
    if (batches[piece].rows() > 0) send(piece);
  }
  for (const auto& [piece, reply] : replies) {
    pieces_[piece].added_bytes += std::stoll(pg::await(reply).rows.at(0).at(0).value());
  }
  return rows;
}

}  // namespace geoshard::proxy
