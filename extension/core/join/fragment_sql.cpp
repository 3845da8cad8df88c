#include "extension/core/join/fragment_sql.hpp"

#include <algorithm>
#include <charconv>
#include <map>

namespace geoshard {
namespace {

/// Below this share of the fragments' area, an index finds a region's rows faster than a scan.
constexpr double kSmallRegion = 0.1;

std::string exact_number(double value) {
  char digits[32];
  return {digits, std::to_chars(digits, std::end(digits), value).ptr};
}

std::string region_condition(const JoinInput& input, const Region& region, const Box& extent) {
  Region nearby{.on_sphere = region.on_sphere, .has_empty = region.has_empty};
  Box bounds;
  for (const Box& box : region.boxes) {
    if (!footprint(extent, region.on_sphere).meets(box)) continue;
    nearby.boxes.push_back(box);
    bounds.add(box);
  }
  std::string bytes;
  nearby.append_to(bytes);
  std::string condition =
      "geoshard_node.meets(" + input.geometry_column + ", " + bytea_literal(bytes) + ")";
  if (!region.on_sphere && !region.has_empty && !bounds.is_empty() &&
      bounds.intersection(extent).area() < kSmallRegion * extent.area()) {
    add_condition(condition, input.geometry_column + " && st_makeenvelope(" +
                                 exact_number(bounds.xmin) + ", " + exact_number(bounds.ymin) +
                                 ", " + exact_number(bounds.xmax) + ", " +
                                 exact_number(bounds.ymax) + ")");
  }
  return condition;
}

}  // namespace

std::string select_from_storage(const Selection& selection, std::span<const int64_t> storage,
                                std::span<const std::string> conditions) {
  // With the filter outside it, the planner flattens the union and can use each fragment's indexes.
  std::string sql = "SELECT " + selection.outputs + " FROM (";
  for (size_t i = 0; i < storage.size(); ++i) {
    sql += i > 0 ? " UNION ALL SELECT " : "SELECT ";
    sql += selection.columns + " FROM " + storage_name(storage[i]);
    if (!conditions.empty()) sql += " WHERE " + conditions[i];
  }
  sql += ") t";
  return selection.filter.empty() ? sql : sql + " WHERE " + selection.filter;
}

std::string packed(std::string_view query, bool plan_once) {
  return "SELECT geoshard_node.pack(q.*, $1" + std::string(plan_once ? ", true" : "") + ") FROM (" +
         std::string(query) + ") q";
}

std::vector<Holding> holdings(const JoinInput& input, const Share& share,
                              std::span<const Fragment> index) {
  std::map<NodeId, std::vector<const Fragment*>> by_node;
  for (const Fragment& fragment : share.fragments) by_node[fragment.node].push_back(&fragment);
  std::optional<RegionFilter> filter;
  if (share.region) filter.emplace(*share.region);

  std::vector<Holding> all;
  for (const auto& [node, fragments] : by_node) {
    Holding holding{.node = node, .selection = input.selection};
    bool needs_every_row = true;
    Box extent;
    for (const Fragment* fragment : fragments) {
      const Cover& whole = find_fragment(index, fragment->id)->cover;
      holding.storage.push_back(fragment->storage);
      holding.expected_rows +=
          static_cast<double>(fragment->rows) * expected_share(input, *fragment, index);
      needs_every_row = needs_every_row && (!filter || filter->admits_all(whole));
      extent.add(whole.extent());
    }
    if (!needs_every_row) {
      add_condition(holding.selection.filter, region_condition(input, *share.region, extent));
    }
    all.push_back(std::move(holding));
  }
  return all;
}

std::string bytea_literal(std::string_view bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string literal = "E'\\\\x";
  for (const char byte : bytes) {
    literal += kDigits[byte >> 4 & 15];
    literal += kDigits[byte & 15];
  }
  return literal + "'::bytea";
}

void add_condition(std::string& filter, std::string_view condition) {
  if (!filter.empty()) filter += " AND ";
  filter += condition;
}

}  // namespace geoshard
