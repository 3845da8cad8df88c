#include "node_functions/nearest/plan.hpp"

namespace geoshard::node::nearest {
namespace {

enum ExpressionPosition : uint8_t { kProbe, kFilters, kMaxDistance, kWindow, kWindowDistance };
enum SettingPosition : uint8_t {
  kMeasure,
  kFunction,
  kUseSpheroid,
  kKeyColumn,
  kKeyIsLeft,
  kWindowOnSphere,
};

}  // namespace

void NearestPlan::store_in(CustomScan* scan) const SERVER_STYLE {
  for (void* expression :
       std::initializer_list<void*>{probe, filters, max_distance, window, window_distance}) {
    scan->custom_exprs = lappend(scan->custom_exprs, expression);
  }
  for (const int setting :
       {static_cast<int>(measure), static_cast<int>(function), int{use_spheroid}, key_column,
        int{key_is_left}, int{window_on_sphere}}) {
    scan->custom_private = lappend_int(scan->custom_private, setting);
  }
}

NearestPlan NearestPlan::of(const CustomScan* scan) SERVER_STYLE {
  const auto setting = [&](int position) { return list_nth_int(scan->custom_private, position); };
  const auto expression = [&](int position) {
    return static_cast<Expr*>(list_nth(scan->custom_exprs, position));
  };
  return {.measure = static_cast<Measure>(setting(kMeasure)),
          .function = static_cast<Oid>(setting(kFunction)),
          .use_spheroid = setting(kUseSpheroid) != 0,
          .key_column = setting(kKeyColumn),
          .key_is_left = setting(kKeyIsLeft) != 0,
          .probe = expression(kProbe),
          .filters = static_cast<List*>(list_nth(scan->custom_exprs, kFilters)),
          .max_distance = expression(kMaxDistance),
          .window = expression(kWindow),
          .window_distance = expression(kWindowDistance),
          .window_on_sphere = setting(kWindowOnSphere) != 0};
}

}  // namespace geoshard::node::nearest
