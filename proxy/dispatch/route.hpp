#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "extension/core/join/shares.hpp"
#include "extension/pg/spool.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/dispatch/cloned_join.hpp"
#include "proxy/dispatch/values.hpp"
#include "proxy/plan/remote_plan.hpp"

namespace geoshard::proxy {

/// Rows that go to the nodes ahead of a query.
struct Shipment {
  pg::Spool batches;
  int64_t rows = 0;
  Cover cover;
};

/// What one run of a plan depends on.
struct Bindings {
  Snapshot snapshot;
  Values values;
  /// By input. A plain EXPLAIN has none.
  std::map<int, Shipment> shipments;
  /// By input: the one row that a recheck after a concurrent update may use, or zero for none.
  std::map<int, int64_t> only_rows;
};

/// The fragments and nodes that one run of a plan needs.
class Route {
 public:
  /// The inputs' selections are left for the caller to fill in.
  Route(const RemotePlan& plan, const Bindings& bindings);
  Route(const Route&) = delete;
  Route& operator=(const Route&) = delete;

  [[nodiscard]] JoinRequest& request() { return request_; }
  [[nodiscard]] std::span<const Fragment> index(int input) const {
    return layouts_[input]->fragments;
  }
  [[nodiscard]] bool is_cloned(int input) const { return layouts_[input]->cells != nullptr; }
  /// Set if the nodes are to join copies instead of their shares.
  [[nodiscard]] const std::optional<ClonedJoin>& cloned_join() const { return cloned_join_; }
  void ignore_copies() { cloned_join_.reset(); }
  /// That of the first link that holds in this run.
  [[nodiscard]] const std::optional<Reach>& reach() const { return reach_; }
  [[nodiscard]] Shares shares_of(NodeId node) const { return division_->shares(node); }
  /// What all the nodes together need.
  [[nodiscard]] const Shares& shares();
  /// The nodes that have a part of the anchor to work on.
  [[nodiscard]] std::vector<NodeId> anchor_nodes() const;

 private:
  void add_input(const PlanInput& planned, int number, const Bindings& bindings);
  void add_link(const PlanLink& link, const Values& values, std::span<const Fragment> source);
  bool try_cloned_join(const RemotePlan& plan, const Values& values);

  JoinRequest request_;
  std::vector<std::shared_ptr<const Layout>> layouts_;
  std::optional<JoinDivision> division_;
  std::optional<Shares> shares_;
  std::optional<ClonedJoin> cloned_join_;
  std::optional<Reach> reach_;
};

/// A node that is up, for work that any can do.
NodeId any_live_node(Snapshot snapshot);

}  // namespace geoshard::proxy
