#pragma once

#include <algorithm>
#include <vector>

#include "extension/core/bytes.hpp"
#include "extension/core/placement/position.hpp"

namespace geoshard {

/// How a fragment's range is divided. Nodes apply it to the rows that they copy, and the proxy to
/// those written meanwhile.
struct Pieces {
  /// Ascending: where each piece but the first starts.
  std::vector<Position> cuts;

  /// Counted from zero.
  [[nodiscard]] size_t piece_of(const Position& position) const {
    return std::upper_bound(cuts.begin(), cuts.end(), position) - cuts.begin();
  }

  [[nodiscard]] std::string encode() const {
    std::string out;
    for (const Position& cut : cuts) append_value(out, cut);
    return out;
  }

  static Pieces decode(std::string_view bytes) {
    Pieces pieces;
    for (ByteReader reader(bytes, "list of cuts"); !reader.at_end();) {
      pieces.cuts.push_back(reader.read<Position>());
    }
    return pieces;
  }
};

}  // namespace geoshard
