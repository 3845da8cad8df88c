#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "extension/core/rtree/part_builder.hpp"
#include "extension/core/rtree/tree.hpp"

namespace geoshard::rtree {

struct InMemoryOptions {
  Method method = Method::kStr;
  size_t build_bytes = size_t{1} << 26;
  size_t cache_bytes = size_t{1} << 26;
};

/// A tree with a part for each list of boxes. Rows are numbered from 1 through all the lists, and
/// row n has n % 7 + 1 vertices.
inline Tree tree_in_memory(const std::vector<std::vector<Box>>& lists,
                           const InMemoryOptions& options = {}) {
  auto pages = std::make_shared<std::map<int64_t, std::vector<std::string>>>();
  std::vector<Part> parts;
  int64_t row = 0;
  for (const std::vector<Box>& boxes : lists) {
    const int64_t id = std::ssize(parts) + 1;
    PartBuilder builder(id, options.method, options.build_bytes,
                        [&](std::string_view page) { (*pages)[id].emplace_back(page); });
    for (const Box& box : boxes) {
      ++row;
      builder.add(box, row % 7 + 1, row);
    }
    parts.push_back(std::move(builder).finish());
  }
  return {decode_parts(encode_parts(parts)),
          [pages](const Part& part, uint32_t page) { return pages->at(part.id).at(page); },
          options.cache_bytes};
}

}  // namespace geoshard::rtree
