#pragma once

#include <atomic>
#include <vector>

#include "node_functions/join/input.hpp"
#include "node_functions/join/team.hpp"

namespace geoshard::node {

/// A bit for each build row that has found a match, perhaps in shared memory.
class MatchMarks {
 public:
  MatchMarks() = default;
  explicit MatchMarks(uint64_t* words) : words_(words) {}
  static size_t words_for(uint64_t rows) { return rows / 64 + 1; }

  [[nodiscard]] bool has(const Row& row) const {
    return (word(row).load(std::memory_order_relaxed) & bit(row)) != 0;
  }

  /// Returns whether this call was the first to mark the row.
  bool mark(const Row& row) {
    return !has(row) && (word(row).fetch_or(bit(row), std::memory_order_relaxed) & bit(row)) == 0;
  }

 private:
  [[nodiscard]] std::atomic_ref<uint64_t> word(const Row& row) const {
    return std::atomic_ref(words_[row.number / 64]);
  }
  static uint64_t bit(const Row& row) { return uint64_t{1} << row.number % 64; }

  uint64_t* words_ = nullptr;
};

/// The whole build input: in memory if its footprint fits the budget, or else spooled to disk.
class BuildStore {
 public:
  /// A sample has a box for each such share of the budget.
  static constexpr size_t kSamplesPerBudget = 128;

  /// With a team, each process reads a part of the input and ends up seeing all of it.
  BuildStore(const MemoryBudget& budget, bool needs_marks, Team* team, dsa_area* area)
      : budget_(budget), needs_marks_(needs_marks), team_(team), area_(area) {}

  void fill(Input& input);
  void close_files();

  [[nodiscard]] bool is_spooled() const { return is_spooled_; }
  /// Unless it is spooled.
  [[nodiscard]] const RowSet& row_set() const { return rows_; }
  /// If it is spooled.
  [[nodiscard]] std::vector<Box> read_sample() const;

  [[nodiscard]] MatchMarks marks() const { return marks_; }
  /// Only without a team.
  void clear_marks();

  [[nodiscard]] size_t memory_bytes() const {
    return rows_.memory_bytes() + shared_bytes_ + private_marks_.size() * sizeof(uint64_t);
  }
  [[nodiscard]] uint64_t spilled_bytes() const { return my_file_.bytes_written(); }

  /// Visits every row, wherever it is.
  class Cursor {
   public:
    explicit Cursor(const BuildStore& store) : store_(&store) {}
    /// Null at the end. A spooled row lasts until the next call.
    const Row* next();

   private:
    const BuildStore* store_;
    size_t position_ = 0;
    RowReader reader_;
  };

  // For Input::read.
  char* allocate(size_t size);
  void add(Row* row);

 private:
  struct Spool {
    SpillFile file;
    RowList rows;
    RowList sample;
  };

  [[nodiscard]] const std::vector<Row*>& rows() const { return rows_.rows(); }
  void fill_as_team(Input& input);
  void gather_from_team();
  char* allocate_shared(size_t size);
  uint32_t next_number();
  void account_for(size_t footprint);
  void start_spooling();
  void spool(const Row& row);
  Spool finish_spooling();

  MemoryBudget budget_;
  bool needs_marks_;
  Team* team_;
  dsa_area* area_;

  RowSet rows_;
  uint64_t next_number_ = 0;
  MatchMarks marks_;
  std::vector<uint64_t> private_marks_;

  Team::Chunk* chunk_ = nullptr;
  size_t chunk_capacity_ = 0;
  size_t shared_bytes_ = 0;
  size_t unreported_footprint_ = 0;

  bool is_spooled_ = false;
  SpillFile my_file_;
  RowWriter row_writer_;
  RowWriter sample_writer_;
  size_t unsampled_footprint_ = 0;
  std::vector<char> passing_row_;
  std::vector<Spool> spools_;
};

}  // namespace geoshard::node
