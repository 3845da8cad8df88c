#include "node_functions/rtree_join/pair_set.hpp"

#include <algorithm>
#include <numeric>

#include "extension/core/bytes.hpp"
#include "extension/pg/bridge.hpp"
#include "extension/pg/candidate_lists.hpp"

namespace geoshard::node {
namespace {

using rtree_join::Candidate;

constexpr size_t kPairsPerBucket = 2;
constexpr size_t kPairsPerSpilledBucket = 64;
constexpr size_t kBytesPerSpoolEntry = 64;

PairSet::Pair pair_of(const Candidate& candidate) {
  return {candidate.anchor.row_id(), candidate.partner.row_id()};
}

template <class Visit>
void for_each_candidate(const rtree_join::CandidateList& candidates, Visit visit) {
  candidates([&](rtree_join::Candidates batch) {
    pg::check_for_interrupts();
    std::for_each(batch.begin(), batch.end(), visit);
  });
}

}  // namespace

PairSet::PairSet(const rtree_join::CandidateList& candidates) {
  size_t count = 0;
  candidates([&](rtree_join::Candidates batch) { count += batch.size(); });
  const size_t memory = std::min<size_t>(static_cast<size_t>(work_mem) * 1024 / 2, UINT32_MAX);
  const size_t partitions = count * (sizeof(Pair) + sizeof(uint32_t)) / memory + 1;
  if (partitions == 1) {
    buckets_ = count / kPairsPerBucket + 1;
    sort_into_buckets(candidates, 0, buckets_);
  } else {
    const size_t wanted = std::min(count / kPairsPerSpilledBucket, memory / kBytesPerSpoolEntry);
    buckets_ = (wanted / partitions + 1) * partitions;
    spill(candidates, partitions);
  }
}

size_t PairSet::bucket_of(const Pair& pair) const {
  constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;
  const uint64_t mixed = static_cast<uint64_t>(pair.anchor) * kOdd;
  const uint64_t hash = (mixed ^ mixed >> 32 ^ static_cast<uint64_t>(pair.partner)) * kOdd;
  return (hash >> 32) * buckets_ >> 32;
}

void PairSet::sort_into_buckets(const rtree_join::CandidateList& candidates, size_t first,
                                size_t count) {
  starts_.assign(count + 1, 0);
  for_each_candidate(candidates,
                     [&](const Candidate& each) { ++starts_[bucket_of(pair_of(each)) - first]; });
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  pairs_.resize(starts_.back());
  for_each_candidate(candidates, [&](const Candidate& each) {
    pairs_[--starts_[bucket_of(pair_of(each)) - first]] = pair_of(each);
  });
}

void PairSet::spill(const rtree_join::CandidateList& candidates, size_t partitions) {
  const size_t count = buckets_ / partitions;
  pg::CandidateLists lists(partitions);
  for_each_candidate(candidates, [&](const Candidate& each) {
    lists.add(bucket_of(pair_of(each)) / count, {&each, 1});
  });
  for (size_t partition = 0; partition < partitions; ++partition) {
    sort_into_buckets([&](const auto& visit) { lists.for_each(partition, visit); },
                      partition * count, count);
    for (size_t i = 0; i < count; ++i) {
      spilled_.push({reinterpret_cast<const char*>(pairs_.data() + starts_[i]),
                     (starts_[i + 1] - starts_[i]) * sizeof(Pair)});
    }
  }
  pairs_ = std::vector<Pair>();
}

bool PairSet::contains(const Pair& pair) const {
  const size_t bucket = bucket_of(pair);
  if (spilled_.empty()) {
    const auto end = pairs_.begin() + starts_[bucket + 1];
    return std::find(pairs_.begin() + starts_[bucket], end, pair) != end;
  }
  const std::string bytes = spilled_.at(bucket);
  for (size_t at = 0; at < bytes.size(); at += sizeof(Pair)) {
    if (load<Pair>(bytes.data() + at) == pair) return true;
  }
  return false;
}

}  // namespace geoshard::node
