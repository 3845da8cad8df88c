#pragma once

// Where a table's rows go. README.md describes the methods.

#include <optional>
#include <vector>

#include "extension/core/placement/weight.hpp"

namespace geoshard {

inline constexpr int kMostFragments = 10000;

enum class Method : uint8_t { kHilbert, kScanline, kGivenKeys };

/// Domains that tables share, so that their keys agree and later rows have room.
inline constexpr Box kDegreesDomain{-0x1p9F, -0x1p9F, 0x1p9F, 0x1p9F};
inline constexpr Box kMetresDomain{-0x1p25F, -0x1p25F, 0x1p25F, 0x1p25F};

struct Survey {
  uint64_t rows = 0;
  double bytes = 0;
  /// The least shared domain that holds all centres but outliers; none if they give no clue.
  std::optional<Box> domain;
};

Survey survey(const Rescan<RowFacts>& rows);

/// A multiple of `nodes`.
int default_fragment_count(const Survey& table, int nodes);

struct Placement {
  Method method = Method::kHilbert;
  KeySpace keys;
  std::vector<Segment> segments;

  [[nodiscard]] Position position(const RowFacts& row) const {
    return {method == Method::kGivenKeys ? row.given_key : keys.key(row.box), row.row_id};
  }
  [[nodiscard]] size_t segment_of(const Position& position) const;
};

Placement place(const Rescan<RowFacts>& rows, const RowWeigher& weigher, Method method,
                const Box& domain, int fragments, int nodes);

}  // namespace geoshard
