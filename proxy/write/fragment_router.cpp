#include "proxy/write/fragment_router.hpp"

#include <set>

#include "extension/core/index/copies.hpp"
#include "extension/core/write/growth.hpp"
#include "extension/pg/postgis.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/write/backlog.hpp"
#include "proxy/write/fragment_lock.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// Growth goes only with a new version, so these stay true from one statement to the next. They
/// may lack some, which is read when a row needs it.
struct KnownLayouts {
  std::shared_ptr<const Layout> latest;
  std::shared_ptr<const Layout> visible;
};

constexpr size_t kMostKnownTables = 64;

/// By directory, since tables and versions are numbered anew when the extension is created again.
std::map<Oid, KnownLayouts> known_layouts;
std::set<TableId> invisibly_written;

int64_t latest_version(const TableInfo& table) {
  int64_t version = 0;
  pg::scan_catalog({"geoshard_internal", "distributed_table_pkey"}, Int32GetDatum(table.id),
                   nullptr,
                   [&](const auto& row) { version = DatumGetInt64(row.datum("version")); });
  return version;
}

std::shared_ptr<const Layout> layout_under(const TableInfo& table, Snapshot (*take_snapshot)()) {
  Snapshot snapshot = pg::call([&] { return RegisterSnapshot(take_snapshot()); });
  auto layout = read_layout(table, snapshot);
  pg::call(UnregisterSnapshot, snapshot);
  return layout;
}

bool holds(const Destination& destination, const StoredGeometry& geometry) {
  return (destination.latest->cover.holds(geometry) &&
          (destination.visible == nullptr || destination.visible->cover.holds(geometry))) ||
         destination.recorded.holds(geometry);
}

}  // namespace

FragmentRouter::FragmentRouter(const TableInfo& table) : table_(table) {
  follow_layout(false);
  keys_.emplace(latest_);
}

/// Returns whether the layout is another than before.
bool FragmentRouter::follow_layout(bool reads_growth) {
  KnownLayouts known = reads_growth ? KnownLayouts{} : known_layouts[table_.directory];
  if (!known.latest || known.latest->version != latest_version(table_)) {
    known = {layout_under(table_, GetLatestSnapshot)};
  }
  if (!known.visible && IsolationUsesXactSnapshot()) {
    known.visible = layout_under(table_, GetTransactionSnapshot);
  }
  known_layouts[table_.directory] = known;
  if (known.latest == latest_ && known.visible == visible_) return false;

  latest_ = std::move(known.latest);
  visible_ = std::move(known.visible);
  by_index_.assign(latest_->fragments.size(), nullptr);
  for (auto& [id, destination] : locked_) point_to_layout(id, destination);
  return true;
}

void FragmentRouter::point_to_layout(FragmentId id, Destination& destination) const {
  destination.latest = find_fragment(latest_->fragments, id);
  if (destination.latest == nullptr) {
    throw Error(sqlstate::kObjectInUse, "the fragments of table " + table_label(table_.shell) +
                                            " changed while it was being written to");
  }
  if (!visible_) return;
  destination.visible = find_fragment(visible_->fragments, id);
  if (destination.visible == nullptr ||
      destination.visible->storage != destination.latest->storage) {
    invisibly_written.insert(table_.id);
  }
}

int64_t FragmentRouter::key_of(Datum geometry, bool is_null) {
  return keys_->route(geometry, is_null, 0).position.key;
}

/// Null if the layout has changed meanwhile, and with it the meaning of the index.
Destination* FragmentRouter::lock(size_t index) {
  if (by_index_[index] != nullptr) return by_index_[index];
  const FragmentId id = latest_->fragments[index].id;
  if (!locked_.contains(id)) {
    pg::call(lock_fragment_for_write, table_, id);
    if (follow_layout(false)) return nullptr;
    point_to_layout(id, locked_[id]);
  }
  return by_index_[index] = &locked_[id];
}

Destination& FragmentRouter::home(const Position& position) {
  for (;;) {
    if (Destination* destination = lock(latest_->home(position))) return *destination;
  }
}

std::vector<Holder> FragmentRouter::holders(const Position& position, Datum geometry,
                                            bool is_null) {
  std::vector<Holder> all{{&home(position), position.row_id}};
  // Once they are all locked, no split can add to them: a piece's cell lies within the whole's.
  while (table_.is_cloned) {
    const CellMap& cells = *latest_->cells;
    for (const size_t range : copies_of(cells, geometry, is_null, cells.home(position))) {
      all.push_back({lock(latest_->ranges[range].fragment), copy_id(position.row_id)});
      if (all.back().destination == nullptr) break;
    }
    if (all.back().destination != nullptr) break;
    all.resize(1);
  }
  return all;
}

void FragmentRouter::cover(Destination& destination, Datum geometry) {
  const StoredGeometry header = pg::stored_geometry_header(geometry);
  if (holds(destination, header)) return;
  if (!std::exchange(has_read_growth_, true)) {
    follow_layout(true);
    if (holds(destination, header)) return;
  }
  if (!destination.unrecorded) destination.unrecorded.emplace();
  destination.unrecorded->add(header);
}

void FragmentRouter::note_edit(Destination& destination) const {
  if (table_.geom_attnum == InvalidAttrNumber || std::exchange(destination.is_edited, true)) return;
  add_edit(table_.id, destination.latest->id, pg::call(GetCurrentCommandId, true));
}

void FragmentRouter::record_growth(CommandId command) {
  std::optional<std::map<FragmentId, GrowthBacklog>> backlogs;
  for (auto& [id, destination] : locked_) {
    if (doubts_recorded_growth_ && !destination.recorded.is_blank()) {
      add_growth(table_.id, id, destination.recorded, command);
    }
    if (!destination.unrecorded) continue;
    if (!backlogs) backlogs = read_growth_backlogs(table_.id);
    Box extent = destination.latest->cover.extent();
    extent.add(destination.recorded.extent());
    const Cover addition = with_margin(CoverBuilder(*destination.unrecorded).finish(), extent,
                                       latest_->keys.domain(), (*backlogs)[id]);
    add_growth(table_.id, id, addition, command);
    destination.recorded.add(addition);
    destination.unrecorded.reset();
  }
  doubts_recorded_growth_ = false;
}

void FragmentRouter::record_sizes(CommandId command) {
  int64_t rows = 0;
  for (const auto& [id, destination] : locked_) {
    if (destination.added_rows == 0 && destination.added_bytes == 0) continue;
    add_size_change(table_.id, id, destination.added_rows, destination.added_bytes, command);
    rows += destination.added_rows;
  }
  announce_size_change(table_, rows);
}

void check_own_writes_visible(const TableInfo& table) {
  if (!invisibly_written.contains(table.id)) return;
  throw Error(
      sqlstate::kSerializationFailure,
      "could not serialize access due to a concurrent move of table " + table_label(table.shell))
      .with_detail("This transaction has written to a fragment that is newer than its snapshot.")
      .with_hint("Retry the transaction.");
}

bool has_invisible_writes() { return !invisibly_written.empty(); }

void forget_layouts(bool has_committed, bool is_top_level) noexcept {
  if (!has_committed || known_layouts.size() > kMostKnownTables) known_layouts.clear();
  if (!is_top_level) return;
  for (auto& [table, known] : known_layouts) known.visible.reset();
  invisibly_written.clear();
}

}  // namespace geoshard::proxy
