#pragma once

#include <vector>

#include "extension/core/rtree_join/candidate.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::node {

/// A hash table of the candidates assigned to this node. Beyond half of work_mem its buckets are
/// larger, and lie in a temporary file.
class PairSet {
 public:
  struct Pair {
    int64_t anchor;
    int64_t partner;

    friend bool operator==(const Pair&, const Pair&) = default;
  };

  explicit PairSet(const rtree_join::CandidateList& candidates);

  [[nodiscard]] bool contains(const Pair& pair) const;

 private:
  [[nodiscard]] size_t bucket_of(const Pair& pair) const;
  /// Fills `pairs_` and `starts_` from a list that has only pairs of these buckets.
  void sort_into_buckets(const rtree_join::CandidateList& candidates, size_t first, size_t count);
  void spill(const rtree_join::CandidateList& candidates, size_t partitions);

  size_t buckets_ = 1;
  std::vector<Pair> pairs_;
  std::vector<uint32_t> starts_;
  pg::Spool spilled_;
};

}  // namespace geoshard::node
