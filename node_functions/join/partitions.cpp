#include "node_functions/join/partitions.hpp"

#include "extension/core/group_search.hpp"

namespace geoshard::node {
namespace {

/// Regions aim at three quarters of the budget, which leaves room for the sample's error.
constexpr size_t kSamplesPerRegion = BuildStore::kSamplesPerBudget / 4 * 3;

}  // namespace

Partitions::Partitions(std::vector<Box> sample, const MemoryBudget& budget)
    : budget_(budget),
      regions_(sample.size() / kSamplesPerRegion + 1),
      splitter_(std::move(sample), static_cast<uint32_t>(regions_.size())),
      file_(SpillFile::create_private()) {
  size_buffers(regions_.size());
}

void Partitions::size_buffers(size_t count) {
  // No rows are in memory while the build input is being cut.
  const size_t total = partitions_.empty() ? budget_.build : budget_.write_buffers;
  buffer_size_ = std::clamp<size_t>(total / count, 1 << 10, 64 << 10);
}

void Partitions::add_build_row(const Row& row) {
  const Box box = row.hull();
  if (box.is_empty()) return;
  const uint32_t cell = splitter_.cell_of(box);
  OpenPartition& open = regions_[cell / kCells];
  const size_t footprint = row.footprint();
  if (open.footprint > 0 && open.footprint + footprint > budget_.build) seal(open);
  open.writer.add(row, file_, buffer_size_);
  open.footprint += footprint;
  open.cover[cell % kCells].add(box);
}

void Partitions::seal(OpenPartition& open) {
  partitions_.push_back({open.writer.finish(file_)});
  covers_.insert(covers_.end(), open.cover.begin(), open.cover.end());
  open = {};
}

void Partitions::finish_build() {
  for (OpenPartition& open : regions_) {
    if (open.footprint > 0 || partitions_.empty()) seal(open);
  }
  regions_ = std::vector<OpenPartition>();
  cover_tree_ = BoxTree(std::exchange(covers_, {}));
  size_buffers(partitions_.size());
}

void Partitions::route(std::span<Row* const> rows, RowIndex& index, uint32_t current) const {
  for (Row* row : rows) row->number = kNone;
  GroupSearch search(cover_tree_);
  for (uint32_t group = 0; group < index.tree().node_count(0); ++group) {
    pg::check_for_interrupts();
    search.start(index.tree().node(0, group));
    for (GroupSearch::Hit hit{}; search.next(hit);) {
      const uint32_t partition = cover_tree_.ordinal(hit.position) / kCells;
      if (partition <= current) continue;
      while (hit.windows != 0) {
        Row* row = index.entry(BoxTree::child(group, pop_slot(hit.windows))).row;
        row->number = std::min(row->number, partition);
      }
    }
  }
}

size_t Partitions::memory_bytes() const {
  return cover_tree_.memory_bytes() + partitions_.size() * (sizeof(Partition) + buffer_size_);
}

}  // namespace geoshard::node
