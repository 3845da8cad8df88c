#include "proxy/rebalance/reshape.hpp"

#include <algorithm>

#include "proxy/catalog/sql.hpp"
#include "proxy/distribute/global_index.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/rebalance/cuts.hpp"
#include "proxy/rebalance/fragment_copy.hpp"
#include "proxy/rebalance/spare_storage.hpp"
#include "proxy/rebalance/writer_pause.hpp"
#include "proxy/transaction/launcher.hpp"
#include "proxy/write/backlog.hpp"

extern "C" {
#include <access/xact.h>
}

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;

/// Writers are paused once a round of catching up finds no more changes than this, or no fewer than
/// the round before.
constexpr int64_t kFewChanges = 200;
constexpr auto kFirstNodePatience = 200ms;
constexpr auto kMostNodePatience = 3200ms;

class Mover {
 public:
  Mover(Stages& stages, const Scale& scale, const Reshaping& change, const Progress& progress)
      : stages_(stages), scale_(scale), change_(change), progress_(progress) {}

  Reshaped run(int64_t storage) {
    progress_.report(Phase::kWaiting);
    Reshaped result = Reshaped::kBusy;
    GroupLock lock;
    const bool is_reserved = stages_.attempt([&] {
      if (!lock.try_lock(scale_.shell)) return false;
      for (const Oid shell : lock.shells()) pg::call(find_table, shell, &group_.emplace_back());
      if (!is_as_planned(storage)) {
        result = Reshaped::kStale;
        return false;
      }
      // Maintenance would otherwise copy the fragment again and again during a long transaction.
      if (stages_.is_background() &&
          !outlast_writers(group_.front(), change_.fragment, stages_.deadline())) {
        return false;
      }
      reserve();
      return true;
    });
    if (!is_reserved) return result;
    if (!stages_.attempt([&] { return (result = replace()) == Reshaped::kDone; })) return result;
    lock.unlock();
    schedule(Job::kMaintain, 1s);
    return result;
  }

 private:
  [[nodiscard]] bool is_as_planned(int64_t storage) const {
    const std::vector<NodeId> nodes = node_ids();
    const auto has_node = [&](const Reshaping::Piece& piece) {
      return std::find(nodes.begin(), nodes.end(), piece.node) != nodes.end();
    };
    return std::all_of(change_.pieces.begin(), change_.pieces.end(), has_node) &&
           sql_value(R"(
               SELECT 1 FROM geoshard_internal.distributed_table
               JOIN geoshard_internal.fragment USING (table_id)
               WHERE shell = $1::oid AND fragment = $2::int AND storage = $3::bigint)",
                     {std::to_string(scale_.shell), std::to_string(change_.fragment),
                      std::to_string(storage)});
  }

  void reserve() {
    for (const TableInfo& table : group_) {
      fold_backlog(table);  // which maintenance cannot while one move follows another
      std::vector<int64_t>& storages = storages_.emplace_back();
      for (const auto& piece : change_.pieces) {
        storages.push_back(reserve_storage(table.id, piece.node));
      }
    }
  }

  Reshaped replace() {
    snapshot_ = take_snapshot();
    const std::shared_ptr<const Layout> layout = read_layout(group_.front(), snapshot_);
    const Fragment& source = *find_fragment(layout->fragments, change_.fragment);
    progress_.report(Phase::kCutting);
    const Cuts cuts = choose_cuts(group_, change_, scale_, snapshot_);
    if (cuts.chosen.empty() ||
        (cuts.chosen.size() == 1 && change_.pieces[cuts.chosen.front()].node == source.node)) {
      return Reshaped::kIndivisible;
    }

    progress_.report(Phase::kCopying);
    if (!copy(cuts, layout->fragments.back().id)) return Reshaped::kBusy;

    const auto range = std::find_if(layout->ranges.begin(), layout->ranges.end(), [&](auto& each) {
      return layout->fragments[each.fragment].id == source.id;
    });
    std::vector<Position> starts = cuts.pieces.cuts;
    starts.insert(starts.begin(), range->start);
    const bool has_switched = switch_with_writers_paused([&] {
      for (size_t i = 0; i < group_.size(); ++i) {
        switch_over(group_[i], copies_[i], starts, cuts.load_shares[i]);
      }
    });
    release_snapshot(snapshot_);
    return has_switched ? Reshaped::kDone : Reshaped::kBusy;
  }

  /// A node's view of the table cannot change while a user's function is reading it there. Writers
  /// must not wait for that.
  bool switch_with_writers_paused(const std::function<void()>& change_layout) {
    const auto deadline = stages_.deadline();
    for (auto patience = kFirstNodePatience;;
         patience = std::min(2 * patience, kMostNodePatience)) {
      if (!pause_writers(group_.front(), change_.fragment, deadline, [&] { nearly_catch_up(); })) {
        return false;
      }
      catch_up();
      const bool has_switched = unless_locked_out([&] {
        for (const NodeId node : node_ids()) {
          connection_for_write(node)->send(
              {"SET LOCAL lock_timeout = " + std::to_string(patience.count())});
        }
        change_layout();
      });
      if (has_switched) return true;
      resume_writers(group_.front(), change_.fragment);
      if (pg::Clock::now() >= deadline || is_waited_for()) return false;
      progress_.report(Phase::kWaiting);
      sleep_for(4 * patience);
    }
  }

  void nearly_catch_up() {
    progress_.report(Phase::kCatchingUp);
    int64_t before = INT64_MAX;
    for (int64_t found = catch_up(); found > kFewChanges && found < before; found = catch_up()) {
      before = found;
    }
    progress_.report(Phase::kSwitching);
  }

  /// Returns false if maintenance gives way, as autovacuum does: readers queue behind waiting DDL.
  bool copy(const Cuts& cuts, FragmentId last_id) {
    struct GivesWay : std::exception {};
    const auto meanwhile = [&] {
      if (stages_.is_background() && is_waited_for()) throw GivesWay();
    };
    for (size_t table = 0; table < group_.size(); ++table) {
      std::vector<Fragment> targets;
      for (const size_t piece : cuts.chosen) {
        const auto number = static_cast<FragmentId>(targets.size());
        targets.push_back({.id = number == 0 ? change_.fragment : last_id + number,
                           .node = change_.pieces[piece].node,
                           .storage = storages_[table][piece]});
      }
      try {
        copies_.emplace_back(group_[table], change_.fragment, std::move(targets), cuts.pieces,
                             snapshot_, meanwhile);
      } catch (const GivesWay&) {
        return false;
      }
    }
    return true;
  }

  int64_t catch_up() {
    Snapshot next = take_snapshot();
    int64_t changes = 0;
    for (FragmentCopy& copy : copies_) changes += copy.catch_up(snapshot_, next);
    release_snapshot(std::exchange(snapshot_, next));
    return changes;
  }

  /// The pieces are recorded as they were copied, and the rest as a writer would.
  static void switch_over(const TableInfo& table, FragmentCopy& copy,
                          std::span<const Position> starts, std::span<const double> load_shares) {
    const Fragment& source = copy.source();
    retire_storage(table.id, source);
    const pg::TextRow key{std::to_string(table.id), std::to_string(source.id)};
    for (const std::string backlog : {"cover_growth", "size_change"}) {
      run_sql("DELETE FROM geoshard_internal." + backlog +
                  " WHERE table_id = $1::int AND fragment = $2::int",
              key);
    }

    double bytes = 0;
    for (const auto& piece : copy.pieces()) bytes += static_cast<double>(piece.fragment.bytes);
    const double load =
        source.bytes > 0 ? source.load * bytes / static_cast<double>(source.bytes) : 0;
    const Weight weight = weight_of(table);
    for (size_t i = 0; i < starts.size(); ++i) {
      auto& [fragment, added_rows, added_bytes, growth] = copy.pieces()[i];
      fragment.load = weight == Weight::kRows    ? static_cast<double>(fragment.rows)
                      : weight == Weight::kBytes ? static_cast<double>(fragment.bytes)
                                                 : load * load_shares[i];
      record_fragment(table.id, fragment, starts[i]);
      const CommandId command = pg::call(GetCurrentCommandId, true);
      const Cover grown = CoverBuilder(growth).finish();
      if (!grown.is_blank()) add_growth(table.id, fragment.id, grown, command);
      if (added_rows != 0 || added_bytes != 0) {
        add_size_change(table.id, fragment.id, added_rows, added_bytes, command);
      }
    }
    publish_layout(table.id, table.shell);
  }

  Stages& stages_;
  const Scale& scale_;
  const Reshaping& change_;
  const Progress& progress_;
  std::vector<TableInfo> group_;
  std::vector<std::vector<int64_t>> storages_;  // by table and piece
  std::vector<FragmentCopy> copies_;            // by table
  Snapshot snapshot_ = nullptr;                 // what the copies show
};

}  // namespace

Reshaped reshape(Stages& stages, const Scale& scale, const Reshaping& change, int64_t storage,
                 const Progress& progress) {
  for (const auto deadline = stages.deadline();;) {
    const Reshaped result = Mover(stages, scale, change, progress).run(storage);
    if (result != Reshaped::kBusy || stages.is_background() || pg::Clock::now() >= deadline) {
      return result;
    }
    progress.report(Phase::kWaiting);
    sleep_for(50ms);
  }
}

}  // namespace geoshard::proxy
