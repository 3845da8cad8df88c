#pragma once

#include <optional>

#include "extension/core/planar/predicates.hpp"
#include "extension/core/sphere/within.hpp"
#include "node_functions/join/input.hpp"
#include "node_functions/join/row_index.hpp"

namespace geoshard::node {

/// Some columns of both inputs, and the virtual slot that they go to.
struct SlotFiller {
  void fill(const Row* build_row, const Row* probe_row) const {
    build.unpack(build_row, slot->tts_values, slot->tts_isnull);
    probe.unpack(probe_row, slot->tts_values, slot->tts_isnull);
  }

  TupleTableSlot* slot = nullptr;
  Unpacker build;
  Unpacker probe;
};

/// Tests a pair of rows against the parts of the join condition.
class Matcher {
 public:
  /// `columns` are those that the guards and filters read.
  Matcher(const JoinPlan& plan, PlanState* node, SlotFiller columns, MemoryContext scratch);

  void start(const Constants& constants) {
    constants_ = constants;
    sphere_.reset();
  }

  [[nodiscard]] bool on_geography() const { return on_geography_; }

  bool passes_guards(const Row& build, const Row& probe) {
    return guards_ == nullptr || passes(guards_, build, probe);
  }
  bool passes_filters(const Row& build, const Row& probe) {
    return filters_ == nullptr || passes(filters_, build, probe);
  }

  /// Our kernels' opinion of the spatial condition, for entries whose boxes meet.
  [[gnu::always_inline]] Verdict judge(RowIndex& builds, RowIndex::Entry& build, RowIndex& probes,
                                       RowIndex::Entry& probe) {
    const Row& a = *build.row;
    const Row& b = *probe.row;
    if (predicate_ == Predicate::kBoxesMeet) {
      // That box stands in for the unknown one of a curve.
      return a.box == Box::everything() || b.box == Box::everything() ? Verdict::kUndecided
                                                                      : Verdict::kYes;
    }
    if (raises_error(a, b)) return Verdict::kUndecided;
    if (on_geography_) return judge_on_sphere(builds, build, probes, probe);

    if (predicate_ == Predicate::kDWithin) {
      const double limit = distance(a, b);
      if (a.is_point() && b.is_point()) return planar::within_distance(a.point(), b.point(), limit);
      if (b.is_point())
        return planar::within_distance(builds.planar_shape(build), b.point(), limit);
      if (a.is_point())
        return planar::within_distance(probes.planar_shape(probe), a.point(), limit);
      return planar::within_distance(builds.planar_shape(build), probes.planar_shape(probe), limit);
    }
    if (a.is_point() && b.is_point()) return planar::relate(predicate_, a.point(), b.point());
    if (b.is_point())
      return planar::relate(predicate_, builds.planar_shape(build), b.point(), b.box);
    if (a.is_point()) {
      return planar::relate(commuted(predicate_), probes.planar_shape(probe), a.point(), a.box);
    }
    if (!planar::boxes_allow(predicate_, a.box, b.box)) return Verdict::kNo;
    return planar::relate(predicate_, builds.planar_shape(build), probes.planar_shape(probe));
  }

  bool ask_postgis(const Row& build, const Row& probe);

  /// Whether PostGIS may raise an error for the pair, however far apart the two are.
  [[nodiscard]] bool raises_error(const Row& build, const Row& probe) const {
    if (predicate_ == Predicate::kBoxesMeet) return false;
    return build.srid != probe.srid ||
           (predicate_ == Predicate::kDWithin && !on_geography_ && distance(build, probe) < 0);
  }

 private:
  struct Sphere {
    int32_t srid;
    double distance;
    std::optional<SphereWithin> within;
  };

  [[nodiscard]] double distance(const Row& build, const Row& probe) const {
    return constants_.distance + build.reach() + probe.reach();
  }
  bool passes(ExprState* quals, const Row& build, const Row& probe);
  Verdict judge_on_sphere(RowIndex& builds, RowIndex::Entry& build, RowIndex& probes,
                          RowIndex::Entry& probe);

  Predicate predicate_;
  bool on_geography_;
  const JoinPlan& plan_;
  Constants constants_;
  std::optional<Sphere> sphere_;  // the last one used

  SlotFiller columns_;
  ExprContext* context_;
  ExprState* guards_;
  ExprState* filters_;

  MemoryContext scratch_;
  FmgrInfo function_{};  // PostGIS keeps its prepared geometry here
  FmgrInfo cast_{};
};

}  // namespace geoshard::node
