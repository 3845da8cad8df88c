#pragma once

#include <vector>

#include "extension/core/group_search.hpp"
#include "node_functions/join/build_store.hpp"
#include "node_functions/join/matcher.hpp"

namespace geoshard::node {

/// A row of the result. One side is null where an outer join found no match.
struct RowPair {
  const Row* build;
  const Row* probe;
};

/// Joins batches of probe rows with the build rows that are in memory.
class Prober {
 public:
  /// `results` takes what the kind of join emits for matches.
  Prober(JoinKind kind, Matcher& matcher, RowIndex& builds, RowIndex& probes, MatchMarks marks,
         std::vector<RowPair>& results, JoinStatistics& statistics);

  /// Call it whenever `probes` has been assigned.
  void start_batch() { next_group_ = 0; }

  /// Adds some dozens of results. Returns false once the batch is finished.
  bool advance();

 private:
  /// A pair that waits for PostGIS.
  struct Question {
    const Row* larger;
    Row* build;
    Row* probe;
  };

  /// A build entry, and the probe entries of one group that it meets.
  struct Hit {
    uint32_t build;
    uint32_t group;
    uint32_t probes;
  };

  std::span<Hit> find_hits(std::span<Hit> buffer);
  void prefetch(std::span<const Hit> hits) const;
  void refine(const Hit& hit);
  [[nodiscard]] bool is_first_meeting(uint32_t build, uint32_t probe) const;
  [[nodiscard]] bool is_settled(const Row& build, const Row& probe) const;
  bool ask_now_or_later(Row& build, Row& probe);
  void ask_waiting_questions();
  bool record(const Row& build, Row& probe);

  JoinKind kind_;
  Matcher& matcher_;
  RowIndex& builds_;
  RowIndex& probes_;
  MatchMarks marks_;
  std::vector<RowPair>& results_;
  JoinStatistics& statistics_;

  GroupSearch search_;
  uint32_t next_group_ = 0;
  std::vector<Question> questions_;
  size_t most_questions_;
};

}  // namespace geoshard::node
