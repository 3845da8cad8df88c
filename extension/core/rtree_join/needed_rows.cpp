#include "extension/core/rtree_join/needed_rows.hpp"

#include "extension/core/interrupt.hpp"
#include "extension/core/rtree_join/refinement_cost.hpp"

namespace geoshard::rtree_join {
namespace {

/// For more than one row in this many, a scan is faster than the fragments' indexes.
constexpr int64_t kRowsPerLookUp = 20;

std::string is_one_of(const std::vector<int64_t>& row_ids) {
  std::string list;
  for (const int64_t id : row_ids) list += (list.empty() ? "" : ",") + std::to_string(id);
  return kRowIdColumn + (" = ANY ('{" + list + "}'::bigint[])");
}

}  // namespace

RowList::RowList(const Side& side)
    : side_(side), counts_(side.parts.size()), row_ids_(side.parts.size()) {
  for (const Part& part : side.parts) homes_[part.home].all_rows += part.rows;
}

void RowList::add(RowRef row) {
  if (std::exchange(last_, row) == row) return;
  Home& home = homes_[side_.home_of(row)];
  if (!home.listed.add(row.row_id())) return;
  ++counts_[row.part()];
  if (++home.listed_rows * kRowsPerLookUp <= home.all_rows) {
    row_ids_[row.part()].push_back(row.row_id());
  }
}

std::vector<Worker> RowList::homes() const {
  std::vector<Worker> all;
  for (const auto& [worker, home] : homes_) all.push_back(worker);
  return all;
}

Holding RowList::holding(Worker home, const JoinInput& input, bool is_exclusion) const {
  const Home& rows = homes_.at(home);
  Holding holding{.selection = input.selection};
  std::vector<size_t> parts;
  int64_t scanned = 0;
  for (size_t i = 0; i < side_.parts.size(); ++i) {
    if (side_.parts[i].home != home || (counts_[i] == 0 && !is_exclusion)) continue;
    parts.push_back(i);
    holding.storage.push_back(side_.parts[i].storage);
    scanned += side_.parts[i].rows;
  }
  scanned = std::max(scanned, rows.listed_rows);
  holding.expected_rows =
      input.selectivity *
      static_cast<double>(is_exclusion ? scanned - rows.listed_rows : rows.listed_rows);
  if (rows.listed_rows == 0) return holding;

  if (!is_exclusion && rows.listed_rows * kRowsPerLookUp <= std::min(scanned, rows.all_rows)) {
    for (const size_t i : parts) holding.conditions.push_back(is_one_of(row_ids_[i]));
    return holding;
  }
  const double share = static_cast<double>(rows.listed_rows) / static_cast<double>(scanned);
  add_condition(holding.selection.filter, std::string(is_exclusion ? "NOT " : "") +
                                              "geoshard_node.is_listed(" + kRowIdColumn + ", " +
                                              bytea_literal(rows.listed.encode()) + ", " +
                                              std::to_string(share) + ")");
  return holding;
}

NeededRows::NeededRows(const Request& request, Worker self, const CandidateList& assigned,
                       const JoinInput& anchor_input, const JoinInput& partner_input) {
  // Of its own preserved rows a worker needs all but those that it has lent.
  const auto answers_for = [&](Worker home) { return request.anchor.is_preserved && home == self; };
  RowList anchor_rows(request.anchor);
  RowList partner_rows(request.partner);
  assigned([&](Candidates batch) {
    check_interrupts();
    load += refinement_cost(batch, self, request);
    for (const Candidate& pair : batch) {
      if (pair.is_loan() == answers_for(request.anchor.home_of(pair.anchor))) {
        anchor_rows.add(pair.anchor);
      }
      if (pair.is_loan()) continue;
      ++pairs;
      if (!request.partner.is_preserved) partner_rows.add(pair.partner);
    }
  });

  const auto add = [&](std::vector<Holding>& all, Worker home, Holding holding) {
    holding.node = home == kEveryWorker ? kEveryNode : request.nodes[home];
    if (!holding.storage.empty()) all.push_back(std::move(holding));
  };
  for (const Worker home : anchor_rows.homes()) {
    add(anchor, home, anchor_rows.holding(home, anchor_input, answers_for(home)));
  }
  for (const Worker home : partner_rows.homes()) {
    add(partner, home, partner_rows.holding(home, partner_input, request.partner.is_preserved));
  }
}

}  // namespace geoshard::rtree_join
