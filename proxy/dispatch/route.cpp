#include "proxy/dispatch/route.hpp"

#include <algorithm>

#include "extension/pg/remote/wait.hpp"
#include "proxy/directory/lookup.hpp"
#include "proxy/dispatch/reach.hpp"
#include "proxy/dispatch/task_assigner.hpp"
#include "proxy/transaction/node_sessions.hpp"

extern "C" {
#include <utils/array.h>
}

namespace geoshard::proxy {
namespace {

std::shared_ptr<const Layout> layout_of(const Shipment& shipment) {
  const std::vector<Fragment> whole{{.rows = shipment.rows, .cover = shipment.cover}};
  return std::make_shared<Layout>(
      Layout{.fragments = whole, .growth = whole, .srid = shipment.cover.srid});
}

std::vector<FragmentId> fragments_with_key(const PlanKey& key, const Value& value,
                                           Snapshot snapshot, const Layout& layout) {
  std::vector<Datum> wanted;
  if (!value.is_null && !key.is_array) wanted.push_back(value.datum);
  if (!value.is_null && key.is_array) {
    pg::call([&] {
      ArrayIterator elements = array_create_iterator(DatumGetArrayTypeP(value.datum), 0, nullptr);
      Datum element = 0;
      for (bool is_null = false; array_iterate(elements, &element, &is_null);) {
        if (!is_null) wanted.push_back(element);
      }
    });
  }
  std::vector<FragmentId> ids;
  for (const size_t i :
       fragments_holding(key.directory_index, key.equality, wanted, snapshot, layout)) {
    ids.push_back(layout.fragments[i].id);
  }
  return ids;
}

/// One for each set of alternative windows, unless one of those could let any row pass.
std::vector<Region> regions_of(const pg::PallocVector<PlanWindow>& windows, const Values& values,
                               int32_t srid) {
  std::vector<Region> regions;
  bool is_bounded = false;
  for (const PlanWindow& window : windows) {
    if (window.is_alternative && !is_bounded) continue;
    std::optional<Region> region = region_of(window, values, srid);
    if (window.is_alternative) {
      const Region earlier = std::move(regions.back());
      regions.pop_back();
      if (region && region->on_sphere == earlier.on_sphere) {
        region->boxes.insert(region->boxes.end(), earlier.boxes.begin(), earlier.boxes.end());
        region->has_empty |= earlier.has_empty;
      } else {
        region.reset();
      }
    }
    is_bounded = region.has_value();
    if (region) regions.push_back(std::move(*region));
  }
  return regions;
}

/// Whether a table takes fewer bytes to send whole than the region that would pick its rows.
bool is_cheaper_whole(const Layout& table, std::span<const Fragment> source) {
  int64_t balance = 0;
  for (const Fragment& fragment : table.fragments) balance += fragment.bytes;
  for (const Fragment& fragment : source) {
    balance -= static_cast<int64_t>(fragment.cover.boxes.size() * sizeof(Box));
  }
  // A table that has grown since it was measured may be of any size.
  return balance < 0 && table.growth.empty();
}

}  // namespace

Route::Route(const RemotePlan& plan, const Bindings& bindings) {
  if (plan.anchor != kNone) request_.anchor = plan.anchor;
  std::vector<std::vector<Fragment>> candidates;
  for (int i = 0; i < plan.inputs.size(); ++i) {
    add_input(plan.inputs[i], i, bindings);
    candidates.push_back(candidate_fragments(request_.inputs.back(), index(i)));
  }
  for (const PlanLink& link : plan.links) add_link(link, bindings.values, candidates[link.from]);
  division_.emplace(request_, std::move(candidates));
  if (try_cloned_join(plan, bindings.values)) return;
  // No peer could fetch what this transaction has written.
  if (plan.inputs.size() > 1 && plan.anchor != kNone &&
      !was_written(request_.inputs[plan.anchor].table)) {
    request_.reassigned =
        assign_tasks(plan.inputs[plan.anchor].table, *division_, bindings.snapshot);
  }
}

void Route::add_input(const PlanInput& planned, int number, const Bindings& bindings) {
  JoinInput& input = request_.inputs.emplace_back();
  input.selectivity = planned.selectivity;
  input.geometry_column = planned.geometry_column;
  if (planned.child != kNone) {
    const auto shipment = bindings.shipments.find(number);
    const Shipment unknown{.cover = {.srid = Cover::kMixedSrids}};
    layouts_.push_back(
        layout_of(shipment != bindings.shipments.end() ? shipment->second : unknown));
    input.growth = layouts_.back()->growth;
    return;
  }

  TableInfo table{};
  if (!pg::call(find_table, planned.table, &table)) {
    throw Error(sqlstate::kInternalError, "a plan refers to a table that is no longer distributed");
  }
  const Layout& layout = *layouts_.emplace_back(read_layout(table, bindings.snapshot));
  input.table = table.id;
  input.growth = layout.growth;
  input.windows = regions_of(planned.windows, bindings.values, layout.srid);
  if (planned.key.value != kNone && bindings.values[planned.key.value].is_known) {
    input.only_fragments = fragments_with_key(planned.key, bindings.values[planned.key.value],
                                              bindings.snapshot, layout);
  }
}

void Route::add_link(const PlanLink& link, const Values& values, std::span<const Fragment> source) {
  const Layout& from = *layouts_[link.from];
  const Layout& to = *layouts_[link.to];
  const bool is_unmeasured = request_.inputs[link.from].table == 0 &&
                             from.srid == Cover::kMixedSrids && from.fragments[0].cover.is_blank();
  const bool moves = static_cast<uint32_t>(link.to) != request_.anchor;
  const auto reach = reach_of(link.proximity, values, from.srid, to.srid);
  if (is_unmeasured || !reach) return;
  if (!reach_) reach_ = reach;
  if (moves && is_cheaper_whole(to, source)) return;
  request_.links.push_back(
      {static_cast<uint32_t>(link.from), static_cast<uint32_t>(link.to), *reach});
}

bool Route::try_cloned_join(const RemotePlan& plan, const Values& values) {
  // A recheck that ships one of the rows has no anchor.
  if (plan.cloned_link == kNone || plan.anchor == kNone) return false;
  const Layout& left = *layouts_[0];
  const Layout& right = *layouts_[1];
  const auto reach =
      reach_of(plan.links[plan.cloned_link].proximity, values, left.srid, right.srid);
  if (!reach || !are_cloned_alike(left, right)) return false;
  cloned_join_ = divide_by_cells(left, right, shares(), reach->on_sphere);
  return true;
}

std::vector<NodeId> Route::anchor_nodes() const {
  if (!cloned_join_) return division_->nodes();
  std::vector<NodeId> nodes;
  for (const auto& [node, storage] : cloned_join_->storage) nodes.push_back(node);
  return nodes;
}

const Shares& Route::shares() {
  if (!shares_) shares_ = division_->shares(std::nullopt);
  return *shares_;
}

NodeId any_live_node(Snapshot snapshot) {
  // Sessions start from different nodes, and each keeps to the one that last served it.
  static size_t preferred = MyProcPid;
  const std::vector<Member> nodes = read_nodes(snapshot);
  std::optional<Error> failure;
  for (size_t tried = 0; tried < nodes.size(); ++tried, ++preferred) {
    const NodeId node = nodes[preferred % nodes.size()].id;
    const ConnectionPtr connection = connection_for_read(node);
    pg::wait_until(
        [&] { return connection->is_established() || connection->failure() != nullptr; });
    if (connection->is_established()) return node;
    failure = *connection->failure();
  }
  throw failure.value_or(Error(sqlstate::kObjectNotInPrerequisiteState, "there are no nodes")
                             .with_hint("Add one with geoshard.add_node."));
}

}  // namespace geoshard::proxy
