#include "proxy/rtree_join/settings.hpp"

#include "extension/core/rtree_join/request.hpp"

extern "C" {
#include <utils/guc.h>
}

namespace geoshard::proxy {
namespace {

constexpr config_enum_entry kStrategies[] = {
    {"auto", static_cast<int>(JoinStrategy::kAuto), false},
    {"fragments", static_cast<int>(JoinStrategy::kFragments), false},
    {"rtree", static_cast<int>(JoinStrategy::kRTree), false},
    {}};

int strategy_setting = static_cast<int>(JoinStrategy::kAuto);
int heuristic_setting = rtree_join::kLastHeuristic;

}  // namespace

JoinStrategy join_strategy() { return static_cast<JoinStrategy>(strategy_setting); }
int refine_heuristic() { return heuristic_setting; }

void define_join_settings() SERVER_STYLE {
  DefineCustomEnumVariable("geoshard.join_strategy", "Sets how a join is divided among the nodes.",
                           "By fragments, by candidate pairs from R-trees, or by estimated cost.",
                           &strategy_setting, strategy_setting, kStrategies, PGC_USERSET,
                           GUC_EXPLAIN, nullptr, nullptr, nullptr);
  DefineCustomIntVariable(
      "geoshard.refine_heuristic", "Sets how an R-tree join evens out its candidate pairs.",
      "With 0 each pair is refined where it was found.", &heuristic_setting, heuristic_setting, 0,
      rtree_join::kLastHeuristic, PGC_USERSET, GUC_EXPLAIN, nullptr, nullptr, nullptr);
}

}  // namespace geoshard::proxy
