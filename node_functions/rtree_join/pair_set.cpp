#include "node_functions/rtree_join/pair_set.hpp"

#include <algorithm>
#include <array>

#include "extension/pg/bridge.hpp"
#include "extension/pg/candidate_lists.hpp"

extern "C" {
#include <storage/fd.h>
#include <utils/wait_event.h>
}

namespace geoshard::node {
namespace {

using rtree_join::Candidate;

/// Few runs of full slots are longer, in a table that is two thirds full.
constexpr size_t kLongRun = 32;
/// The server writes less than 2 GB at once.
constexpr size_t kMostMemory = size_t{1} << 30;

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

/// Nothing if the run goes on beyond these slots.
std::optional<bool> is_in_run(const PairSet::Pair& pair, std::span<const PairSet::Pair> slots) {
  for (const PairSet::Pair& slot : slots) {
    if (slot == pair) return true;
    if (slot == PairSet::Pair()) return false;
  }
  return std::nullopt;
}

}  // namespace

PairSet::PairSet(const rtree_join::CandidateList& candidates) {
  candidates([&](rtree_join::Candidates batch) { slot_count_ += (batch.size() * 3 + 1) / 2; });
  const size_t slots_at_once =
      std::min(static_cast<size_t>(work_mem) * 1024 / 2, kMostMemory) / sizeof(Pair);
  slots_.reserve(std::min(slot_count_, slots_at_once) + kLongRun);
  slot_count_ <= slots_at_once ? fill(candidates, 0, slot_count_)
                               : spill(candidates, slots_at_once);
}

size_t PairSet::slot_of(const Pair& pair) const {
  constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;
  const uint64_t mixed = static_cast<uint64_t>(pair.anchor) * kOdd;
  const uint64_t hash = (mixed ^ mixed >> 32 ^ static_cast<uint64_t>(pair.partner)) * kOdd;
  return ((hash ^ hash >> 32) * kOdd >> 32) * slot_count_ >> 32;
}

void PairSet::fill(const rtree_join::CandidateList& candidates, size_t first, size_t count) {
  slots_.resize(std::max(slots_.size(), count));
  for_each_candidate(candidates, [&](const Candidate& each) {
    const Pair pair = pair_of(each);
    size_t slot = slot_of(pair) - first;
    while (slot < slots_.size() && slots_[slot] != Pair()) ++slot;
    (slot < slots_.size() ? slots_[slot] : slots_.emplace_back()) = pair;
  });
}

void PairSet::spill(const rtree_join::CandidateList& candidates, size_t slots_at_once) {
  const size_t parts = (slot_count_ + slots_at_once - 1) / slots_at_once;
  pg::CandidateLists lists(parts);
  for_each_candidate(candidates, [&](const Candidate& each) {
    lists.add(slot_of(pair_of(each)) / slots_at_once, {&each, 1});
  });
  for (size_t part = 0; part < parts; ++part) {
    fill([&](const auto& visit) { lists.for_each(part, visit); }, part * slots_at_once,
         slots_at_once);
    // What has run past the end of a part is the beginning of the next.
    const size_t finished = part + 1 < parts ? slots_at_once : slots_.size();
    spilled_.append(std::span(slots_).first(finished));
    slots_.erase(slots_.begin(), slots_.begin() + static_cast<ptrdiff_t>(finished));
  }
  slots_ = std::vector<Pair>();
}

bool PairSet::contains(const Pair& pair) const {
  size_t slot = slot_of(pair);
  if (!spilled_.is_open()) return is_in_run(pair, std::span(slots_).subspan(slot)).value_or(false);
  for (std::array<Pair, kLongRun> buffer;; slot += buffer.size()) {
    const std::span<const Pair> slots = spilled_.read(slot, buffer);
    if (slots.empty()) return false;
    if (const std::optional<bool> is_found = is_in_run(pair, slots)) return *is_found;
  }
}

PairSet::SlotFile::~SlotFile() {
  // For a temporary file this logs its failures and never raises.
  if (is_open()) FileClose(file_);
}

void PairSet::SlotFile::append(std::span<Pair> slots) {
  const int length = static_cast<int>(slots.size_bytes());
  pg::call([&] {
    if (!is_open()) file_ = OpenTemporaryFile(true);
    if (FileWrite(file_, reinterpret_cast<char*>(slots.data()), length, size_,
                  WAIT_EVENT_BUFFILE_WRITE) != length) {
      ereport(ERROR, errcode_for_file_access(), errmsg("could not write a temporary file: %m"));
    }
  });
  size_ += length;
}

std::span<const PairSet::Pair> PairSet::SlotFile::read(size_t first, std::span<Pair> buffer) const {
  const auto offset = static_cast<int64_t>(first * sizeof(Pair));
  const int length = static_cast<int>(std::clamp<int64_t>(size_ - offset, 0, buffer.size_bytes()));
  pg::call([&] {
    if (length > 0 && FileRead(file_, reinterpret_cast<char*>(buffer.data()), length, offset,
                               WAIT_EVENT_BUFFILE_READ) != length) {
      ereport(ERROR, errcode_for_file_access(), errmsg("could not read a temporary file: %m"));
    }
  });
  return buffer.first(length / sizeof(Pair));
}

}  // namespace geoshard::node
