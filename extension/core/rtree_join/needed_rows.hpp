#pragma once

#include <map>
#include <vector>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/core/rtree_join/request.hpp"
#include "extension/core/rtree_join/row_set.hpp"

namespace geoshard::rtree_join {

/// Some rows of one side, each once, and the SQL that picks them from their homes.
class RowList {
 public:
  explicit RowList(const Side& side);

  void add(RowRef row);
  /// One home's listed rows or, with `is_exclusion`, its others. It may have no fragment.
  [[nodiscard]] Holding holding(Worker home, const JoinInput& input, bool is_exclusion) const;
  [[nodiscard]] std::vector<Worker> homes() const;

 private:
  struct Home {
    int64_t all_rows = 0;
    int64_t listed_rows = 0;
    RowSet listed;
  };

  const Side& side_;
  std::map<Worker, Home> homes_;
  std::vector<int64_t> counts_;  // by part
  /// By part, for as long as its home has few enough to look them up.
  std::vector<std::vector<int64_t>> row_ids_;
  RowRef last_;
};

/// The rows that one worker must read or fetch to refine its candidates.
struct NeededRows {
  NeededRows(const Request& request, Worker self, const CandidateList& assigned,
             const JoinInput& anchor_input, const JoinInput& partner_input);

  std::vector<Holding> anchor;
  std::vector<Holding> partner;
  uint64_t pairs = 0;
  double load = 0;
};

}  // namespace geoshard::rtree_join
