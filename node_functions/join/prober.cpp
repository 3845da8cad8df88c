#include "node_functions/join/prober.hpp"

#include <algorithm>
#include <functional>

namespace geoshard::node {
namespace {

/// Few enough that their rows are still in the nearest caches when they are returned.
constexpr size_t kResultsPerCall = 64;
constexpr size_t kHitsAtOnce = 24;

/// PostGIS prepares a geometry that it sees twice in a row, so questions about a key of this size
/// are worth collecting.
constexpr size_t kLargeKey = 1024;

}  // namespace

Prober::Prober(JoinKind kind, Matcher& matcher, RowIndex& builds, RowIndex& probes,
               MatchMarks marks, std::vector<RowPair>& results, JoinStatistics& statistics)
    : kind_(kind),
      matcher_(matcher),
      builds_(builds),
      probes_(probes),
      marks_(marks),
      results_(results),
      statistics_(statistics),
      search_(builds.tree()),
      most_questions_(MemoryBudget::current().batch / 4 / sizeof(Question)) {}

bool Prober::advance() {
  while (results_.size() < kResultsPerCall) {
    pg::check_for_interrupts();
    std::array<Hit, kHitsAtOnce> buffer;
    const std::span<const Hit> hits = find_hits(buffer);
    prefetch(hits);
    for (const Hit& hit : hits) refine(hit);
    if (hits.empty() || questions_.size() >= most_questions_) ask_waiting_questions();
    if (hits.empty()) return false;
  }
  return true;
}

/// The leaves of the probes' own tree are the groups.
std::span<Prober::Hit> Prober::find_hits(std::span<Hit> buffer) {
  size_t count = 0;
  while (count < buffer.size()) {
    if (GroupSearch::Hit hit{}; search_.next(hit)) {
      buffer[count++] = {hit.position, next_group_ - 1, hit.windows};
      prefetch_line(&builds_.entry(hit.position));
    } else if (next_group_ < probes_.tree().node_count(0)) {
      search_.start(probes_.tree().node(0, next_group_++));
    } else {
      break;
    }
  }
  return buffer.first(count);
}

/// Spatial order is random order in memory, and waiting for it would take longer than the tests.
void Prober::prefetch(std::span<const Hit> hits) const {
  uint32_t group = hits.empty() ? 0 : hits[0].group;
  uint32_t fetched = 0;
  for (const Hit& hit : hits) {
    builds_.entry(hit.build).prefetch();
    if (std::exchange(group, hit.group) != hit.group) fetched = 0;
    for (uint32_t slots = hit.probes & ~fetched; slots != 0;) {
      probes_.entry(BoxTree::child(group, pop_slot(slots))).prefetch();
    }
    fetched |= hit.probes;
  }
  if (matcher_.on_geography()) return;
  for (const Hit& hit : hits) {
    const void* shape = builds_.entry(hit.build).shape;
    if (shape != nullptr) static_cast<const planar::Shape*>(shape)->prefetch();
  }
}

inline bool Prober::is_settled(const Row& build, const Row& probe) const {
  return one_match_settles_probe(kind_) ? probe.matched
                                        : one_match_settles_build(kind_) && marks_.has(build);
}

/// For a pair that meets the spatial condition. Returns whether it is a match.
inline bool Prober::record(const Row& build, Row& probe) {
  if (!matcher_.passes_filters(build, probe)) return false;
  probe.matched = true;
  // Another process may have been the first to match this row.
  if (tracks_build_matches(kind_) && !marks_.mark(build) && one_match_settles_build(kind_)) {
    return true;
  }
  ++statistics_.matches;
  if (emits_matches(kind_)) results_.push_back({&build, &probe});
  return true;
}

inline void Prober::refine(const Hit& hit) {
  RowIndex::Entry& build = builds_.entry(hit.build);
  const bool may_repeat = builds_.has_wrapping_rows() || probes_.has_wrapping_rows();
  for (uint32_t slots = hit.probes; slots != 0;) {
    const uint32_t slot = pop_slot(slots);
    const uint32_t position = BoxTree::child(hit.group, slot);
    RowIndex::Entry& probe = probes_.entry(position);
    if (may_repeat && !is_first_meeting(hit.build, position)) continue;

    if (!is_settled(*build.row, *probe.row)) {
      ++statistics_.candidate_pairs;
      if (!matcher_.passes_guards(*build.row, *probe.row)) continue;
      const Verdict verdict = matcher_.judge(builds_, build, probes_, probe);
      if (verdict == Verdict::kNo) continue;
      if (verdict == Verdict::kUndecided && !ask_now_or_later(*build.row, *probe.row)) continue;
      if (!record(*build.row, *probe.row)) continue;
    }
    if (one_match_settles_probe(kind_) && hit.group + 1 == next_group_) search_.retire(1U << slot);
    if (one_match_settles_build(kind_)) return search_.remove(hit.build);
  }
}

/// Rows across the antimeridian have two entries each, and may meet up to four times.
bool Prober::is_first_meeting(uint32_t build, uint32_t probe) const {
  for (const Box& build_box : builds_.entry(build).row->boxes()) {
    for (const Box& probe_box : probes_.entry(probe).row->boxes()) {
      if (build_box.meets(probe_box)) {
        return build_box == builds_.box(build) && probe_box == probes_.box(probe);
      }
    }
  }
  return false;
}

/// Returns PostGIS's answer, or false if the question has to wait.
bool Prober::ask_now_or_later(Row& build, Row& probe) {
  const Row& larger = build.key_size() >= probe.key_size() ? build : probe;
  if (larger.key_size() >= kLargeKey) {
    questions_.push_back({&larger, &build, &probe});
    return false;
  }
  ++statistics_.left_to_postgis;
  return matcher_.ask_postgis(build, probe);
}

void Prober::ask_waiting_questions() {
  std::sort(questions_.begin(), questions_.end(),
            [](const Question& a, const Question& b) { return std::less()(a.larger, b.larger); });
  for (const auto& [larger, build, probe] : questions_) {
    if (is_settled(*build, *probe)) continue;
    ++statistics_.left_to_postgis;
    if (matcher_.ask_postgis(*build, *probe)) record(*build, *probe);
  }
  questions_.clear();
}

}  // namespace geoshard::node
