#pragma once

#include <bit>
#include <cstdint>
#include <functional>
#include <span>

#include "extension/core/index/fragment.hpp"

namespace geoshard::rtree_join {

/// A row's identity, and the part of its tree that says where it lives.
class RowRef {
 public:
  RowRef() = default;
  RowRef(uint32_t part, uint64_t row_id) : bits_(uint64_t{part} << kIdBits | row_id) {}

  [[nodiscard]] uint32_t part() const { return bits_ >> kIdBits; }
  [[nodiscard]] int64_t row_id() const { return static_cast<int64_t>(bits_ % kRowIdLimit); }

  friend bool operator==(RowRef, RowRef) = default;

 private:
  static constexpr int kIdBits = std::countr_zero(uint64_t{kRowIdLimit});

  uint64_t bits_ = 0;
};

/// Two rows whose boxes are within reach of each other. Lists of these travel as they lie in
/// memory.
struct Candidate {
  RowRef anchor;
  RowRef partner;
  uint32_t anchor_vertices = 0;
  uint32_t partner_vertices = 0;

  /// Without a partner it tells the anchor row's home that another node answers for that row.
  [[nodiscard]] bool is_loan() const { return partner == RowRef(); }
};

using Candidates = std::span<const Candidate>;
using CandidateVisitor = std::function<void(Candidates)>;
/// Shows a list batch by batch, as often as it is called. The list need not fit in memory.
using CandidateList = std::function<void(const CandidateVisitor&)>;

}  // namespace geoshard::rtree_join
