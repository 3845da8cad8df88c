#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "extension/core/rtree_join/candidate.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::pg {

/// Shows a batch that has come from another server, whatever its alignment.
void visit_candidates(std::string_view batch, const rtree_join::CandidateVisitor& visit);

/// Several lists of candidates that share one spool, and so one limit on memory.
class CandidateLists {
 public:
  explicit CandidateLists(size_t count);

  void add(size_t list, rtree_join::Candidates candidates);
  void add_bytes(size_t list, std::string_view candidates);

  [[nodiscard]] size_t batch_count(size_t list) const { return lists_[list].spooled.size() + 1; }
  /// The last may be empty.
  [[nodiscard]] std::string batch(size_t list, size_t number) const;
  void for_each(size_t list, const rtree_join::CandidateVisitor& visit) const;

 private:
  struct List {
    std::vector<size_t> spooled;
    std::string tail;
  };

  Spool spool_;
  std::vector<List> lists_;
  size_t batch_size_;
};

}  // namespace geoshard::pg
