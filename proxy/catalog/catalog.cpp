#include "proxy/catalog/catalog.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <unordered_map>

extern "C" {
#include <access/transam.h>
#include <catalog/namespace.h>
#include <utils/inval.h>
}

namespace geoshard::proxy {
namespace {

constexpr const char* kSchema = "geoshard_internal";
constexpr pg::CatalogIndex kNodes{kSchema, "node_pkey"};
constexpr pg::CatalogIndex kTablesById{kSchema, "distributed_table_pkey"};
constexpr pg::CatalogIndex kTablesByShell{kSchema, "distributed_table_shell_key"};
constexpr pg::CatalogIndex kFragments{kSchema, "fragment_pkey"};
constexpr pg::CatalogIndex kGrowth{kSchema, "cover_growth_table_idx"};
constexpr pg::CatalogIndex kSizeChanges{kSchema, "size_change_table_idx"};

/// Ordinary tables are remembered too, as empty values.
std::unordered_map<Oid, std::optional<TableInfo>> known_tables;
std::unordered_map<Oid, std::shared_ptr<const Layout>> known_layouts;
uint64_t invalidations = 0;

void forget(Datum /*argument*/, Oid relation) {
  ++invalidations;
  if (OidIsValid(relation)) {
    known_tables.erase(relation);
    known_layouts.erase(relation);
  } else {
    known_tables.clear();
    known_layouts.clear();
  }
}

/// The catalog is missing in other databases, and cannot be read while its own indexes are built.
bool may_be_listed(Oid relation) SERVER_STYLE {
  const Oid schema = get_namespace_oid(kSchema, true);
  return OidIsValid(schema) && get_rel_namespace(relation) != schema &&
         OidIsValid(get_relname_relid(kTablesByShell.name, schema));
}

std::optional<TableInfo> read_table(Oid relation) {
  if (!pg::call(may_be_listed, relation)) return std::nullopt;
  std::optional<TableInfo> table;
  pg::scan_catalog(kTablesByShell, ObjectIdGetDatum(relation), nullptr, [&](const auto& row) {
    table = {.id = DatumGetInt32(row.datum("table_id")),
             .shell = relation,
             .is_replicated = DatumGetBool(row.datum("is_replicated")),
             .is_cloned = row.bytes("boundary") == "clone",
             .geom_attnum = DatumGetInt16(row.datum("geom_attnum")),
             .directory = DatumGetObjectId(row.datum("directory")),
             .colocation = DatumGetInt32(row.datum("colocation"))};
  });
  if (!table) return std::nullopt;

  const auto add_size = [&](const pg::CatalogRow& row) {
    table->rows += static_cast<double>(DatumGetInt64(row.datum("rows")));
    table->bytes += static_cast<double>(DatumGetInt64(row.datum("bytes")));
  };
  pg::scan_catalog(kSizeChanges, Int32GetDatum(table->id), nullptr, add_size);
  std::set<NodeId> nodes;
  pg::scan_catalog(kFragments, Int32GetDatum(table->id), nullptr, [&](const auto& row) {
    add_size(row);
    ++table->fragment_count;
    nodes.insert(DatumGetInt32(row.datum("node_id")));
  });
  table->node_count = static_cast<int>(nodes.size());
  return table;
}

std::optional<TableInfo> cached_table(Oid relation) {
  static bool listening = false;
  if (!listening) {
    pg::call(CacheRegisterRelcacheCallback, forget, Datum{0});
    listening = true;
  }
  if (const auto known = known_tables.find(relation); known != known_tables.end()) {
    return known->second;
  }
  const uint64_t before = invalidations;
  const auto table = read_table(relation);
  if (before == invalidations) known_tables[relation] = table;
  return table;
}

/// DDL changes the latest version of a catalog row. If another transaction made that version after
/// our snapshot, the snapshot may show the one before it, and ours as well.
[[noreturn]] void reject_two_versions(const TableInfo& table) {
  const std::string name = pg::call(get_rel_name, table.shell);
  throw Error(sqlstate::kSerializationFailure,
              "could not serialize access due to a concurrent change to the fragments of table \"" +
                  name + "\"")
      .with_hint("Retry the transaction. It helps to begin it with LOCK TABLE.");
}

int64_t read_version(const TableInfo& table, Snapshot snapshot) {
  std::optional<int64_t> version;
  int count = 0;
  pg::scan_catalog(kTablesById, Int32GetDatum(table.id), snapshot, [&](const auto& row) {
    version = DatumGetInt64(row.datum("version"));
    ++count;
  });
  if (count > 1) reject_two_versions(table);
  if (!version) {
    const std::string name = pg::call(get_rel_name, table.shell);
    throw Error(sqlstate::kSerializationFailure,
                "table \"" + name + "\" was distributed after this transaction took its snapshot")
        .with_hint("Retry the transaction.");
  }
  return *version;
}

std::shared_ptr<const Layout> layout_without_growth(const TableInfo& table, Snapshot snapshot) {
  const int64_t version = read_version(table, snapshot);
  const auto known = known_layouts.find(table.shell);
  if (known != known_layouts.end() && known->second->version == version) return known->second;

  auto layout = std::make_shared<Layout>(Layout{.version = version});
  pg::scan_catalog(kTablesById, Int32GetDatum(table.id), snapshot, [&](const auto& row) {
    layout->keys = KeySpace::decode(row.bytes("key_space"));
    layout->key_function = DatumGetObjectId(row.datum("key_function"));
  });
  pg::scan_catalog(kFragments, Int32GetDatum(table.id), snapshot, [&](const auto& row) {
    const Position start{DatumGetInt64(row.datum("start_key")),
                         DatumGetInt64(row.datum("start_row_id"))};
    layout->ranges.push_back({start, layout->fragments.size()});
    layout->fragments.push_back(pg::read_fragment(row));
    layout->srid = common_srid(layout->srid, layout->fragments.back().cover.srid);
  });
  if (std::ranges::adjacent_find(layout->fragments, {}, &Fragment::id) != layout->fragments.end()) {
    reject_two_versions(table);
  }
  std::sort(layout->ranges.begin(), layout->ranges.end(),
            [](const auto& a, const auto& b) { return a.start < b.start; });
  if (table.is_cloned) {
    std::vector<Position> starts;
    for (const Layout::Range& range : layout->ranges) starts.push_back(range.start);
    layout->cells = std::make_shared<CellMap>(layout->keys, std::move(starts));
  }
  known_layouts[table.shell] = layout;
  return layout;
}

}  // namespace

size_t Layout::home(const Position& position) const {
  const auto starts_by = [&](const Range& range) { return range.start <= position; };
  return std::prev(std::partition_point(ranges.begin(), ranges.end(), starts_by))->fragment;
}

std::vector<Member> read_nodes(Snapshot snapshot) {
  std::vector<Member> nodes;
  pg::scan_catalog(kNodes, std::nullopt, snapshot, [&](const auto& row) {
    nodes.push_back({DatumGetInt32(row.datum("node_id")), std::string(row.bytes("name"))});
  });
  return nodes;
}

bool find_table(Oid relation, TableInfo* out) SERVER_STYLE {
  if (relation < FirstNormalObjectId) return false;
  const auto table = pg::entry([&] { return cached_table(relation); });
  if (table && out != nullptr) *out = *table;
  return table.has_value();
}

std::shared_ptr<const Layout> read_layout(const TableInfo& table, Snapshot snapshot) {
  auto base = layout_without_growth(table, snapshot);
  std::map<FragmentId, Cover> growth;
  pg::scan_catalog(kGrowth, Int32GetDatum(table.id), snapshot, [&](const auto& row) {
    growth[DatumGetInt32(row.datum("fragment"))].add(Cover::decode(row.bytes("cover")));
  });
  if (growth.empty()) return base;

  auto layout = std::make_shared<Layout>(*base);
  for (Fragment& fragment : layout->fragments) {
    const auto grown = growth.find(fragment.id);
    if (grown == growth.end()) continue;
    fragment.cover.add(grown->second);
    layout->srid = common_srid(layout->srid, grown->second.srid);
    layout->growth.push_back({.id = fragment.id, .cover = std::move(grown->second)});
  }
  return layout;
}

}  // namespace geoshard::proxy
