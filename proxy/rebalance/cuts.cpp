#include "proxy/rebalance/cuts.hpp"

#include <deque>
#include <numeric>

#include "extension/core/index/copies.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"
#include "extension/pg/run_as.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/directory/row_key.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/distribute/row_facts.hpp"

extern "C" {
#include <access/table.h>
#include <utils/rel.h>
}

namespace geoshard::proxy {
namespace {

/// One table's part of the fragment. Each row's key is in its `given_key`.
class Census {
 public:
  Census(const TableInfo& table, FragmentId id, Snapshot snapshot)
      : weight_(weight_of(table)),
        layout_(read_layout(table, snapshot)),
        facts_([&](const auto& add) { fetch(table, id, snapshot, add); }) {}

  [[nodiscard]] Rescan<WeightedRow> weighted(Measure measure) const {
    const Weight weight = measure == Measure::kLoad   ? weight_
                          : measure == Measure::kRows ? Weight::kRows
                                                      : Weight::kBytes;
    const Rescan<RowFacts> rows = facts_.rescan();
    return [rows,
            weigher = RowWeigher(weight, rows, rows_, layout_->keys.domain())](const auto& visit) {
      std::vector<WeightedRow> converted;
      rows([&](std::span<const RowFacts> chunk) {
        converted.clear();
        for (const RowFacts& row : chunk) {
          converted.push_back({{row.given_key, row.row_id}, weigher(row)});
        }
        visit(converted);
      });
    };
  }

 private:
  void fetch(const TableInfo& table, FragmentId id, Snapshot snapshot,
             const std::function<void(const RowFacts&)>& add) {
    Relation shell = pg::call(table_open, table.shell, AccessShareLock);
    const StoredColumns columns(shell);
    const int geometry = columns.position_of(table.geom_attnum);
    const bool has_method = OidIsValid(layout_->key_function);
    std::string fields;
    for (const std::string& name : columns.names) fields += (fields.empty() ? "" : ", ") + name;
    const Fragment& fragment = *find_fragment(layout_->fragments, id);
    const std::string query =
        "SELECT geoshard_node.row_facts(ROW(" + fields + "), " + std::to_string(geometry) + ", " +
        (weight_ == Weight::kVertices ? "true" : "false") + "), " + kRowIdColumn +
        (has_method ? ", " + columns.names[geometry - 1] : "") + " FROM " +
        storage_name(fragment.storage) + " WHERE " + kIsNoCopy;
    std::vector<Oid> types{BYTEAOID, INT8OID};
    if (has_method) types.push_back(pg::call(pg::stored_type, columns.types[geometry - 1]));

    RowRouter router(layout_);
    FragmentReader reader({NodeStream::open(fragment.node, query, snapshot)}, types);
    pg::run_as(shell->rd_rel->relowner, [&] {
      reader.for_each([&](const Datum* values, const bool* nulls) {
        auto facts = ByteReader(pg::varlena_bytes(values[0]), "row's facts").read<RowFacts>();
        facts.row_id = DatumGetInt64(values[1]);
        facts.given_key = has_method ? router.route(values[2], nulls[2], facts.row_id).position.key
                                     : layout_->keys.key(facts.box);
        add(facts);
        ++rows_;
      });
    });
    pg::call(table_close, shell, NoLock);
  }

  Weight weight_;
  std::shared_ptr<const Layout> layout_;
  uint64_t rows_ = 0;
  TableFacts facts_;
};

std::vector<double> load_shares(const Census& census, const Pieces& pieces) {
  std::vector<double> loads(pieces.cuts.size() + 1);
  census.weighted(Measure::kLoad)([&](std::span<const WeightedRow> chunk) {
    for (const WeightedRow& row : chunk) loads[pieces.piece_of(row.position)] += row.weight;
  });
  const double total = std::accumulate(loads.begin(), loads.end(), 0.0);
  for (double& load : loads) load = total > 0 ? load / total : 0;
  return loads;
}

}  // namespace

Weight weight_of(const TableInfo& table) {
  const auto name =
      sql_value("SELECT weight FROM geoshard_internal.distributed_table WHERE table_id = $1::int",
                {std::to_string(table.id)});
  return find_weight(name.value()).value();
}

Cuts choose_cuts(std::span<const TableInfo> group, const Reshaping& change, const Scale& scale,
                 Snapshot snapshot) {
  if (change.pieces.size() == 1) {
    return {.chosen = {0}, .load_shares = std::vector(group.size(), std::vector{1.0})};
  }
  std::deque<Census> censuses;
  std::vector<Rescan<WeightedRow>> counted;
  for (const TableInfo& table : group) {
    const Census& census = censuses.emplace_back(table, change.fragment, snapshot);
    if (scale.is_whole_group || table.shell == scale.shell) {
      counted.push_back(census.weighted(scale.measure));
    }
  }
  std::vector<double> shares;
  for (const Reshaping::Piece& piece : change.pieces) shares.push_back(piece.volume);
  const auto starts = cut_in_proportion(
      [&](const auto& visit) {
        for (const Rescan<WeightedRow>& rows : counted) rows(visit);
      },
      shares);

  Cuts cuts;
  for (size_t i = 0; i < starts.size(); ++i) {
    if (!starts[i]) continue;
    if (!cuts.chosen.empty()) cuts.pieces.cuts.push_back(*starts[i]);
    cuts.chosen.push_back(i);
  }
  for (const Census& census : censuses)
    cuts.load_shares.push_back(load_shares(census, cuts.pieces));
  return cuts;
}

}  // namespace geoshard::proxy
