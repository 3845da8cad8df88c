#pragma once

#include <span>
#include <vector>

#include "extension/core/rtree_join/candidate.hpp"

namespace geoshard::node {

/// A hash table of the candidates assigned to this node, with linear probing. A run of full slots
/// may pass the end, and lengthens the table. Beyond half of work_mem it lies in a temporary file,
/// where a lookup is one short read.
class PairSet {
 public:
  /// The default is an empty slot, since identities are positive.
  struct Pair {
    int64_t anchor = 0;
    int64_t partner = 0;

    friend bool operator==(const Pair&, const Pair&) = default;
  };

  explicit PairSet(const rtree_join::CandidateList& candidates);

  [[nodiscard]] bool contains(const Pair& pair) const;

 private:
  /// It belongs to no transaction, whose abort would close it before the destructor does.
  class SlotFile {
   public:
    SlotFile() = default;
    ~SlotFile();
    SlotFile(const SlotFile&) = delete;
    SlotFile& operator=(const SlotFile&) = delete;

    [[nodiscard]] bool is_open() const { return file_ >= 0; }
    void append(std::span<Pair> slots);
    /// Returns the part of `buffer` that it has filled, which is short at the end of the file.
    [[nodiscard]] std::span<const Pair> read(size_t first, std::span<Pair> buffer) const;

   private:
    int file_ = -1;
    int64_t size_ = 0;
  };

  [[nodiscard]] size_t slot_of(const Pair& pair) const;
  /// Makes `slots_` that part of the table, from a list that has only the pairs that start there.
  void fill(const rtree_join::CandidateList& candidates, size_t first, size_t count);
  void spill(const rtree_join::CandidateList& candidates, size_t slots_at_once);

  size_t slot_count_ = 1;
  std::vector<Pair> slots_;
  SlotFile spilled_;
};

}  // namespace geoshard::node
