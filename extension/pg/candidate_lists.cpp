#include "extension/pg/candidate_lists.hpp"

#include <algorithm>

#include "extension/pg/rows/row_codec.hpp"

namespace geoshard::pg {

using rtree_join::Candidate;

void visit_candidates(std::string_view batch, const rtree_join::CandidateVisitor& visit) {
  ByteReader reader(batch, "list of candidates");
  for (std::array<Candidate, 256> aligned; !reader.at_end();) {
    const size_t count =
        std::clamp<size_t>(reader.rest().size() / sizeof(Candidate), 1, aligned.size());
    const size_t size = count * sizeof(Candidate);
    std::memcpy(static_cast<void*>(aligned.data()), reader.take(size).data(), size);
    visit({aligned.data(), count});
  }
}

CandidateLists::CandidateLists(size_t count)
    : lists_(count),
      batch_size_(std::clamp<size_t>(static_cast<size_t>(work_mem) * 1024 / 16 / count, 2048,
                                     kBatchSize)) {}

void CandidateLists::add(size_t list, rtree_join::Candidates candidates) {
  add_bytes(list, {reinterpret_cast<const char*>(candidates.data()), candidates.size_bytes()});
}

void CandidateLists::add_bytes(size_t list, std::string_view candidates) {
  List& target = lists_.at(list);
  target.tail += candidates;
  if (target.tail.size() < batch_size_) return;
  target.spooled.push_back(spool_.size());
  spool_.push(target.tail);
  target.tail.clear();
}

std::string CandidateLists::batch(size_t list, size_t number) const {
  const List& source = lists_[list];
  return number < source.spooled.size() ? spool_.at(source.spooled[number]) : source.tail;
}

void CandidateLists::for_each(size_t list, const rtree_join::CandidateVisitor& visit) const {
  for (size_t i = 0; i < batch_count(list); ++i) visit_candidates(batch(list, i), visit);
}

}  // namespace geoshard::pg
