#pragma once

#include <optional>
#include <string>

#include "extension/core/nearest/gauge.hpp"
#include "extension/core/nearest/planar_distance.hpp"
#include "extension/core/sphere/spheroid.hpp"
#include "node_functions/nearest/page.hpp"
#include "node_functions/nearest/plan.hpp"

namespace geoshard::node::nearest {

/// Measures from one probe at a time to boxes and rows, in the units of the query's distance.
class Ruler {
 public:
  /// The current memory context must outlive the ruler.
  explicit Ruler(const NearestPlan& plan);

  /// The probe is not NULL. It, and the current memory context, must last until the next one.
  void aim_from(Datum probe);

  [[nodiscard]] int32_t srid() const { return probe_->srid(); }
  [[nodiscard]] bool is_probe_empty() const { return box_.is_empty(); }

  /// Orders the boxes of a node, by bounds that least_distance turns into distances.
  void measure(const BoxBlock& block, SlotQueue& out) const {
    (is_planar() ? Gauge::in_plane(box_) : Gauge::on_sphere(box_)).measure(block, out);
  }
  [[nodiscard]] double least_distance(double bound) const {
    return is_planar() ? bound : std::max(0.0, bound - kAngularTolerance) * metres_per_radian_;
  }

  /// What our own kernels can tell of the distance to a row that has a box.
  Distance estimate(Page& page, uint32_t row);

  /// Asks PostGIS, which allocates in the current memory context. Nothing stands for NULL.
  std::optional<double> ask_postgis(Page& page, uint32_t row);

 private:
  [[nodiscard]] bool is_planar() const { return plan_.measure == Measure::kPlane; }
  std::optional<double> call_function(Datum key, Datum probe);
  Datum nearest_edges(const SphereShape& shape, const SphereShape& point);

  NearestPlan plan_;
  FmgrInfo function_{};

  Datum probe_datum_ = 0;
  std::optional<StoredGeometry> probe_;
  Box box_;
  std::optional<planar::Point> point_;
  Arena arena_;
  planar::Shape* planar_shape_ = nullptr;
  std::optional<SphereShape> sphere_shape_;
  double metres_per_radian_ = 0;
  std::string edges_;
};

}  // namespace geoshard::node::nearest
