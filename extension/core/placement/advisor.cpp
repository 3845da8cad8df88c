#include "extension/core/placement/advisor.hpp"

#include <algorithm>
#include <cmath>

#include "extension/core/error.hpp"
#include "extension/core/placement/placement.hpp"

namespace geoshard {
namespace {

void require(bool condition, const char* message) {
  if (!condition) throw Error(sqlstate::kInvalidParameterValue, message);
}

bool is_amount(double value) { return std::isfinite(value) && value >= 0; }

}  // namespace

Advice advise(std::span<const QueryProfile> workload, double startup_time, double table_bytes,
              double page_bytes) {
  require(is_amount(startup_time) && startup_time > 0, "the start-up time must be above zero");
  QueryProfile sum{};
  for (const QueryProfile& query : workload) {
    require(is_amount(query.time) && is_amount(query.pages) && is_amount(query.frequency),
            "times, pages and frequencies must be finite and not negative");
    sum.time += query.time * query.frequency;
    sum.pages += query.pages * query.frequency;
    sum.frequency += query.frequency;
  }
  require(sum.pages > 0, "the workload must read some pages");
  require(is_amount(sum.time + sum.pages + sum.frequency), "the workload is out of range");

  // Of the whole numbers around the optimum, the one with the lower response time.
  const double time = sum.time / sum.frequency;
  const auto response = [&](double nodes) { return time / nodes + nodes * startup_time; };
  double nodes = std::clamp<double>(std::floor(std::sqrt(time / startup_time)), 1, kMostFragments);
  if (nodes < kMostFragments && response(nodes + 1) < response(nodes)) ++nodes;

  const double fragment_bytes = sum.pages / sum.frequency * page_bytes / nodes;
  const double fragments = table_bytes > 0 ? std::round(table_bytes / fragment_bytes) : 0;
  return {static_cast<int>(nodes), fragment_bytes,
          static_cast<int>(std::clamp<double>(fragments, nodes, kMostFragments))};
}

}  // namespace geoshard
