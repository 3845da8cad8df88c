#pragma once

// What the planner tells the executor. The build input is indexed, and the probe input streams
// past.

#include <algorithm>

#include "extension/core/predicate.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/extensible.h>
}

namespace geoshard::node {

inline constexpr const char* kSpatialJoinName = "GeoshardSpatialJoin";

/// The probe input is the left one.
enum class JoinKind : uint8_t {
  kInner,
  kLeft,
  kRight,
  kFull,
  kSemi,
  kAnti,
  kRightSemi,
  kRightAnti,
};

constexpr bool emits_unmatched_probes(JoinKind kind) {
  return kind == JoinKind::kLeft || kind == JoinKind::kFull || kind == JoinKind::kAnti;
}
constexpr bool emits_unmatched_builds(JoinKind kind) {
  return kind == JoinKind::kRight || kind == JoinKind::kFull || kind == JoinKind::kRightAnti;
}
constexpr bool emits_matches(JoinKind kind) {
  return kind != JoinKind::kAnti && kind != JoinKind::kRightAnti;
}
constexpr bool one_match_settles_probe(JoinKind kind) {
  return kind == JoinKind::kSemi || kind == JoinKind::kAnti;
}
constexpr bool one_match_settles_build(JoinKind kind) {
  return kind == JoinKind::kRightSemi || kind == JoinKind::kRightAnti;
}
constexpr bool tracks_build_matches(JoinKind kind) {
  return emits_unmatched_builds(kind) || one_match_settles_build(kind);
}

/// Columns are numbered from one, in the input's target list.
struct InputPlan {
  int key_column = 0;
  int reach_column = 0;      // its share of the distance, if it has one
  bool key_is_cast = false;  // the key is the geometry under a cast to geography
};

struct JoinPlan {
  JoinKind kind = JoinKind::kInner;
  Predicate predicate = Predicate::kIntersects;  // of the build key and the probe key
  bool on_geography = false;
  Oid function = InvalidOid;
  bool build_key_comes_first = false;  // among the function's arguments
  bool shares_build = false;           // each parallel worker reads a part of the build input
  InputPlan build;
  InputPlan probe;

  /// For each column of the scan tuple: a probe column, or the negative of a build column.
  List* sources = NIL;

  Expr* clause = nullptr;    // for EXPLAIN
  Expr* distance = nullptr;  // if it is the same for all rows
  Expr* use_spheroid = nullptr;
  List* guards = NIL;   // join conditions that PostgreSQL would test before the spatial one
  List* filters = NIL;  // and those that it would test after

  void store_in(CustomScan* scan) const SERVER_STYLE;
  static JoinPlan stored_in(const CustomScan* scan) SERVER_STYLE;
};

/// How the join divides hash_mem, which is work_mem times hash_mem_multiplier.
struct MemoryBudget {
  static MemoryBudget current() {
    constexpr size_t kLargestBatch = size_t{16} << 20;  // larger ones gain nothing
    const size_t limit = get_hash_memory_limit();
    return {limit / 4 * 3, std::min(limit / 4, kLargestBatch), limit / 8};
  }

  size_t build;
  size_t batch;
  size_t write_buffers;
};

extern const CustomScanMethods kSpatialJoinScanMethods;

}  // namespace geoshard::node
