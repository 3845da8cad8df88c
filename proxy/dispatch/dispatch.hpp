#pragma once

#include <deque>
#include <string>
#include <vector>

#include "extension/core/join/fragment_sql.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/dispatch/route.hpp"
#include "proxy/rtree_join/strategy.hpp"

namespace geoshard::proxy {

/// One run of a plan on the nodes.
class Dispatch {
 public:
  /// Outputs that are not `wanted` arrive as NULL.
  Dispatch(const RemotePlan& plan, Bindings& bindings, const std::vector<bool>& wanted);

  /// Sends the query to all the nodes concerned at once. A search for the nearest rows sends
  /// nothing yet: it asks one fragment after another, through open_nearest.
  void start();

  [[nodiscard]] std::vector<NodeStream>& streams() { return streams_; }

  /// No row that is yet to be asked for is nearer than this; nothing if there are no more.
  [[nodiscard]] std::optional<double> nearest_unopened() const;
  void open_nearest();

  [[nodiscard]] Route& route() { return route_; }
  [[nodiscard]] const Strategy& strategy() const { return strategy_; }
  /// Empty if any node will do.
  [[nodiscard]] std::vector<NodeId> nodes();
  [[nodiscard]] bool visits_nearest_first() const;
  /// For EXPLAIN: with literals, and the inputs by name.
  [[nodiscard]] std::string describe();

 private:
  [[nodiscard]] std::string select(SqlRenderer& renderer,
                                   const std::function<std::string(int)>& input,
                                   const std::string& pair_condition = {}) const;
  [[nodiscard]] Selection selection(int input, SqlRenderer& renderer) const;
  void send(NodeId node, pg::Statement query);
  void send_scan(NodeId node, std::span<const int64_t> storage);
  void start_scan();
  void start_join();
  void start_cloned_join();
  void relay(int input, Shipment& shipment);

  const RemotePlan& plan_;
  Bindings& bindings_;
  const std::vector<bool>& wanted_;
  Route route_;
  Strategy strategy_;
  std::vector<NodeStream> streams_;
  std::deque<std::pair<double, const Fragment*>> unopened_;
};

}  // namespace geoshard::proxy
