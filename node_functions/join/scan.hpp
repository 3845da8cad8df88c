#pragma once

#include <optional>
#include <vector>

#include "node_functions/join/partitions.hpp"
#include "node_functions/join/prober.hpp"
#include "node_functions/join/witnesses.hpp"

namespace geoshard::node {

/// One run of the join from start to end, and all that it holds in memory and on disk.
class JoinScan {
 public:
  /// What outlives a scan.
  struct Setting {
    JoinKind kind;
    Input& build;
    Input& probe;
    Matcher& matcher;
    JoinStatistics& statistics;
    MemoryContext scratch;
    Team* team;  // null unless the build input is shared
    dsa_area* area;
  };

  explicit JoinScan(const Setting& setting);

  /// More results, which last until the next call; none at the end.
  std::span<const RowPair> advance();

  /// Whether the build rows are still in memory, for restart() to probe them again.
  [[nodiscard]] bool can_restart() const {
    return step_ != Step::kBuild && !store_.is_spooled() && setting_.team == nullptr;
  }
  void restart();

  void close_files();

 private:
  enum class Step : uint8_t {
    kBuild,
    kLoadBatch,
    kProbe,
    kSettleBatch,
    kNextPartition,
    kUnmatchedBuildRows,
    kDone,
  };

  Step build();
  Step start_probing();
  void load_partition();
  void start_prober();
  Step load_batch();
  Step settle_batch();
  Step next_partition();
  Step emit_unmatched_build_rows();
  void note_resources();

  Setting setting_;
  MemoryBudget budget_ = MemoryBudget::current();
  Step step_ = Step::kBuild;

  BuildStore store_;
  Witnesses witnesses_;
  RowIndex builds_;

  std::optional<Partitions> partitions_;
  uint32_t partition_ = 0;  // the first is probed by the input itself, the others from disk
  RowSet partition_rows_;
  RowReader forwarded_rows_;
  uint64_t spilled_bytes_ = 0;

  static constexpr size_t kSmallestBatch = size_t{512} << 10;
  size_t batch_size_ = std::min(kSmallestBatch, budget_.batch);
  RowSet batch_;
  RowIndex probes_;
  std::optional<Prober> prober_;
  std::optional<BuildStore::Cursor> unmatched_;
  std::vector<RowPair> results_;
};

}  // namespace geoshard::node
