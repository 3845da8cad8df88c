#pragma once

#include <vector>

#include "extension/core/space_splitter.hpp"
#include "node_functions/join/build_store.hpp"
#include "node_functions/join/row_index.hpp"

namespace geoshard::node {

/// A spooled build input, cut into compact parts that each fit in memory.
///
/// A build row is in exactly one partition. A probe row is forwarded from one partition that it may
/// match to the next, carrying its flag along. So no pair is found twice, and no table of probe
/// rows is needed to learn which of them found nothing.
class Partitions {
 public:
  static constexpr uint32_t kNone = UINT32_MAX;

  Partitions(std::vector<Box> sample, const MemoryBudget& budget);

  void add_build_row(const Row& row);
  void finish_build();

  [[nodiscard]] uint32_t count() const { return static_cast<uint32_t>(partitions_.size()); }
  [[nodiscard]] RowReader build_rows(uint32_t partition) const {
    return {file_, partitions_[partition].build_rows};
  }
  RowReader probe_rows(uint32_t partition) {
    return {file_, partitions_[partition].probe_writer.finish(file_)};
  }
  [[nodiscard]] bool has_probe_rows(uint32_t partition) const {
    return partitions_[partition].has_probe_rows;
  }

  /// Sets each row's number to the first partition after `current` that it may match, or kNone.
  void route(std::span<Row* const> rows, RowIndex& index, uint32_t current) const;
  /// Queues a routed row.
  void forward(const Row& row) {
    Partition& partition = partitions_[row.number];
    partition.probe_writer.add(row, file_, buffer_size_);
    partition.has_probe_rows = true;
  }

  [[nodiscard]] size_t memory_bytes() const;
  [[nodiscard]] uint64_t spilled_bytes() const { return file_.bytes_written(); }
  void close_file() { file_.close(); }

 private:
  static constexpr uint32_t kCells = SpaceSplitter::kCellsPerRegion;

  struct Partition {
    RowList build_rows;
    RowWriter probe_writer;
    bool has_probe_rows = false;
  };

  /// The partition that a region is filling. When it is full the region starts another, which is
  /// how any number of rows at one coordinate are spread.
  struct OpenPartition {
    RowWriter writer;
    size_t footprint = 0;
    std::array<Box, kCells> cover;
  };

  void seal(OpenPartition& open);
  void size_buffers(size_t count);

  MemoryBudget budget_;
  std::vector<OpenPartition> regions_;
  SpaceSplitter splitter_;
  SpillFile file_;
  size_t buffer_size_ = 0;
  std::vector<Partition> partitions_;
  std::vector<Box> covers_;  // kCells for each partition
  BoxTree cover_tree_;
};

}  // namespace geoshard::node
