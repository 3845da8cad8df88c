#include "node_functions/join/scan.hpp"

#include "extension/core/hilbert.hpp"

namespace geoshard::node {

JoinScan::JoinScan(const Setting& setting)
    : setting_(setting),
      store_(budget_, tracks_build_matches(setting.kind), setting.team, setting.area),
      builds_(setting.scratch),
      probes_(setting.scratch) {}

std::span<const RowPair> JoinScan::advance() {
  // A step may free rows only if no result refers to them.
  results_.clear();
  while (results_.empty() && step_ != Step::kDone) {
    const Step before = step_;
    switch (step_) {
      case Step::kBuild:
        step_ = build();
        break;
      case Step::kLoadBatch:
        step_ = load_batch();
        break;
      case Step::kProbe:
        if (!prober_->advance()) step_ = Step::kSettleBatch;
        break;
      case Step::kSettleBatch:
        step_ = settle_batch();
        break;
      case Step::kNextPartition:
        step_ = next_partition();
        break;
      case Step::kUnmatchedBuildRows:
        step_ = emit_unmatched_build_rows();
        break;
      case Step::kDone:
        break;
    }
    if (step_ != before) note_resources();
  }
  return results_;
}

void JoinScan::restart() {
  store_.clear_marks();
  step_ = start_probing();
}

void JoinScan::close_files() {
  store_.close_files();
  if (partitions_) partitions_->close_file();
}

JoinScan::Step JoinScan::build() {
  store_.fill(setting_.build);
  if (setting_.team != nullptr && !setting_.team->start_probing()) return Step::kDone;

  if (store_.is_spooled()) partitions_.emplace(store_.read_sample(), budget_);
  for (BuildStore::Cursor cursor(store_); const Row* row = cursor.next();) {
    witnesses_.consider(*row);
    if (partitions_) partitions_->add_build_row(*row);
  }
  if (partitions_) {
    partitions_->finish_build();
    if (!emits_unmatched_builds(setting_.kind)) store_.close_files();
    load_partition();
  } else {
    builds_.assign(store_.row_set());
  }
  return start_probing();
}

JoinScan::Step JoinScan::start_probing() {
  start_prober();
  const bool is_pointless = witnesses_.empty() && !emits_unmatched_probes(setting_.kind);
  return is_pointless ? Step::kNextPartition : Step::kLoadBatch;
}

void JoinScan::load_partition() {
  partition_rows_.clear();
  RowReader reader = partitions_->build_rows(partition_);
  while (const Row* row = reader.next()) partition_rows_.add_copy(*row);
  builds_.assign(partition_rows_);
}

void JoinScan::start_prober() {
  prober_.emplace(setting_.kind, setting_.matcher, builds_, probes_, store_.marks(), results_,
                  setting_.statistics);
}

JoinScan::Step JoinScan::load_batch() {
  batch_.clear();
  const auto is_full = [this] { return batch_.footprint() >= batch_size_; };
  if (partition_ == 0) {
    setting_.probe.read(batch_, is_full);
    witnesses_.confront(batch_, setting_.matcher);
  } else {
    for (const Row* row = nullptr; !is_full() && (row = forwarded_rows_.next()) != nullptr;) {
      batch_.add_copy(*row);
    }
  }
  if (batch_.rows().empty()) return Step::kNextPartition;
  ++setting_.statistics.batches;
  // Rows that come in order are best taken while they are in the cache. Of others, the more are
  // sorted together, the more of them share each visit to a build row.
  const bool is_ordered = is_spatially_ordered(batch_.boxes());
  batch_size_ = std::min(is_ordered ? std::max(batch_size_ / 2, kSmallestBatch) : batch_size_ * 2,
                         budget_.batch);
  probes_.assign(batch_, is_ordered);
  prober_->start_batch();
  return Step::kProbe;
}

JoinScan::Step JoinScan::settle_batch() {
  const bool emits_unmatched = emits_unmatched_probes(setting_.kind);
  if (!partitions_ && !emits_unmatched) return Step::kLoadBatch;
  if (partitions_) partitions_->route(batch_.rows(), probes_, partition_);
  for (const Row* row : batch_.rows()) {
    if (row->matched && one_match_settles_probe(setting_.kind)) continue;
    if (partitions_ && row->number != Partitions::kNone) {
      partitions_->forward(*row);
    } else if (emits_unmatched && !row->matched) {
      results_.push_back({nullptr, row});
    }
  }
  return Step::kLoadBatch;
}

JoinScan::Step JoinScan::next_partition() {
  while (partitions_ && ++partition_ < partitions_->count()) {
    if (!partitions_->has_probe_rows(partition_)) continue;
    load_partition();
    start_prober();
    forwarded_rows_ = partitions_->probe_rows(partition_);
    return Step::kLoadBatch;
  }
  if (partitions_) partitions_->close_file();
  const bool is_last = setting_.team == nullptr || setting_.team->finish_probing();
  if (!is_last || !emits_unmatched_builds(setting_.kind)) return Step::kDone;
  unmatched_.emplace(store_);
  return Step::kUnmatchedBuildRows;
}

JoinScan::Step JoinScan::emit_unmatched_build_rows() {
  batch_.clear();
  const MatchMarks marks = store_.marks();
  while (batch_.footprint() < budget_.batch) {
    const Row* row = unmatched_->next();
    if (row == nullptr) return Step::kDone;
    if (marks.has(*row)) continue;
    batch_.add_copy(*row);
    results_.push_back({batch_.rows().back(), nullptr});
  }
  return Step::kUnmatchedBuildRows;
}

void JoinScan::note_resources() {
  JoinStatistics now{.partitions = 1,
                     .peak_memory_bytes = store_.memory_bytes() + partition_rows_.memory_bytes() +
                                          builds_.memory_bytes() + batch_.memory_bytes() +
                                          probes_.memory_bytes() +
                                          results_.capacity() * sizeof(RowPair)};
  if (partitions_) {
    const uint64_t spilled = store_.spilled_bytes() + partitions_->spilled_bytes();
    now.spilled_bytes = spilled - std::exchange(spilled_bytes_, spilled);
    now.partitions = partitions_->count();
    now.peak_memory_bytes += partitions_->memory_bytes();
  }
  setting_.statistics.add(now);
}

}  // namespace geoshard::node
