#pragma once

#include <optional>

#include "node_functions/join/counters.hpp"
#include "node_functions/join/scan.hpp"

namespace geoshard::node {

/// The state of a GeoshardSpatialJoin plan node: it starts scans, and makes tuples of their
/// results.
class JoinExecutor {
 public:
  /// The node's children must have been initialised.
  explicit JoinExecutor(CustomScanState* node);

  /// Null at the end.
  TupleTableSlot* next() SERVER_STYLE;

  void rescan();
  void end_scan();

  void join_team(Team* team) { team_ = team; }
  [[nodiscard]] Team* team() const { return team_; }
  /// Hands a worker's statistics to the leader, and lets go of shared memory.
  void leave_team();

  [[nodiscard]] const JoinPlan& plan() const { return plan_; }
  [[nodiscard]] const JoinStatistics& statistics() const { return statistics_; }

 private:
  /// Scan columns are numbered from one. `columns[i]` goes to column i of `slot`, unless it is
  /// zero.
  struct Selection {
    TupleTableSlot* slot;
    std::vector<int> columns;
  };

  [[nodiscard]] Selection select_read_by(std::initializer_list<List*> expressions) const;
  [[nodiscard]] Selection select_output() const;
  void keep_columns(const Selection& selection);
  [[nodiscard]] SlotFiller make_filler(const Selection& selection) const;

  Constants evaluate_constants() SERVER_STYLE;
  void start_scan();
  bool fetch_results();
  void publish_counters();

  CustomScanState* node_;
  JoinPlan plan_;
  MemoryContext scratch_;
  Input probe_;
  Input build_;
  ExprState* distance_;
  ExprState* use_spheroid_;
  std::optional<Matcher> matcher_;
  SlotFiller output_;

  Team* team_ = nullptr;
  Constants constants_;
  std::optional<JoinScan> scan_;
  bool is_started_ = false;
  bool build_is_used_ = false;
  const RowPair* next_result_ = nullptr;
  const RowPair* results_end_ = nullptr;

  JoinStatistics statistics_;
  JoinCounters published_;
};

}  // namespace geoshard::node
