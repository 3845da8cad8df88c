#pragma once

#include "node_functions/nearest/rewrite.hpp"

extern "C" {
#include <nodes/extensible.h>
}

namespace geoshard::node::nearest {

inline constexpr const char* kNodeName = "GeoshardNearest";

/// What a GeoshardNearest node is to do. Its scan tuple is a row of its one child, followed by the
/// distance; the node's ordinary quals are those that need the distance.
struct NearestPlan {
  Measure measure;
  Oid function;
  bool use_spheroid;
  int key_column;  // of the child, from zero
  bool key_is_left;
  Expr* probe;
  List* filters;  // tested before a row is measured

  // Limits that the filters and quals imply, at which the search can stop. Each may be null.
  Expr* max_distance;
  Expr* window;           // a geometry that the key must meet...
  Expr* window_distance;  // ...or lie within this distance of
  bool window_on_sphere;

  void store_in(CustomScan* scan) const SERVER_STYLE;
  static NearestPlan of(const CustomScan* scan) SERVER_STYLE;
};

extern const CustomScanMethods kScanMethods;

}  // namespace geoshard::node::nearest
