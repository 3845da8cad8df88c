#pragma once

// What geoshard.distribute_progress shows of this backend.

#include "proxy/monitor/progress_slot.hpp"

namespace geoshard::proxy {

class DistributeProgress {
 public:
  enum class Stage : uint8_t { kScanning, kPlacing, kSending, kIndexing };

  explicit DistributeProgress(Oid table) : table_(table) {}

  /// `rows` is zero if the stage counts none.
  void begin(Stage stage, int64_t rows = 0) {
    stage_ = stage;
    done_ = 0;
    total_ = rows;
    report();
  }

  void count_row() {
    if (++done_ % kRowsBetweenReports == 0) report();
  }

 private:
  static constexpr int64_t kRowsBetweenReports = 64;

  void report() const {
    slot_.show(ProgressSlot::Work::kDistribute, table_,
               {static_cast<int64_t>(stage_), done_, total_});
  }

  Oid table_;
  Stage stage_ = Stage::kScanning;
  int64_t done_ = 0;
  int64_t total_ = 0;
  ProgressSlot slot_;
};

}  // namespace geoshard::proxy
