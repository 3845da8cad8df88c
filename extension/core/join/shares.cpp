#include "extension/core/join/shares.hpp"

#include <algorithm>

#include "extension/core/join/tasks.hpp"

namespace geoshard {
namespace {

double total_rows(const std::vector<Fragment>& fragments) {
  double rows = 0;
  for (const Fragment& fragment : fragments) rows += static_cast<double>(fragment.rows);
  return rows;
}

}  // namespace

std::vector<Fragment> candidate_fragments(const JoinInput& input, std::span<const Fragment> index) {
  std::vector<RegionFilter> windows(input.windows.begin(), input.windows.end());
  std::vector<Fragment> candidates;
  for (const Fragment& fragment : index) {
    if (input.only_fragments &&
        std::find(input.only_fragments->begin(), input.only_fragments->end(), fragment.id) ==
            input.only_fragments->end()) {
      continue;
    }
    Cover cover = windows.empty() ? fragment.cover : windows.front().narrow(fragment.cover);
    for (size_t i = 1; i < windows.size(); ++i) cover = windows[i].narrow(cover);
    // A blank cover may still stand for rows whose geometry is NULL.
    if (windows.empty() || !cover.is_blank()) {
      candidates.push_back(fragment.with_cover(std::move(cover)));
    }
  }
  return candidates;
}

double expected_share(const JoinInput& input, const Fragment& narrowed,
                      std::span<const Fragment> index) {
  const Cover& whole = find_fragment(index, narrowed.id)->cover;
  return std::min(input.selectivity, static_cast<double>(narrowed.cover.boxes.size() + 1) /
                                         static_cast<double>(whole.boxes.size() + 1));
}

JoinDivision::JoinDivision(const JoinRequest& request,
                           std::vector<std::vector<Fragment>> candidates)
    : request_(request), candidates_(std::move(candidates)) {
  for (const JoinLink& link : request.links) {
    if (link.to != request.anchor) continue;
    candidates_[link.to] =
        candidate_tasks(candidates_[link.from], candidates_[link.to], link.reach).right;
  }
}

std::vector<JoinDivision::TaskGroup> JoinDivision::task_groups() const {
  std::vector<TaskGroup> groups;
  if (!request_.anchor) return groups;
  const std::vector<Fragment>& anchor = candidates_[*request_.anchor];
  for (const Fragment& fragment : anchor) groups.push_back({&fragment});
  for (uint32_t input = 0; input < candidates_.size(); ++input) {
    if (input == request_.anchor) continue;
    const auto link = std::find_if(request_.links.begin(), request_.links.end(), [&](auto& each) {
      return each.from == request_.anchor && each.to == input;
    });
    if (link == request_.links.end()) {
      for (TaskGroup& group : groups) {
        for (const Fragment& partner : candidates_[input]) group.partners.push_back(&partner);
      }
      continue;
    }
    for (const JoinTask& task : candidate_tasks(anchor, candidates_[input], link->reach).tasks) {
      groups[find_fragment(anchor, task.left) - anchor.data()].partners.push_back(
          find_fragment(candidates_[input], task.right));
    }
  }
  return groups;
}

NodeId JoinDivision::runner_of(const Fragment& anchor) const {
  const auto other = request_.reassigned.find(anchor.id);
  return other != request_.reassigned.end() ? other->second : anchor.node;
}

std::vector<NodeId> JoinDivision::nodes() const {
  std::vector<NodeId> nodes;
  if (!request_.anchor) return nodes;
  for (const Fragment& fragment : candidates_[*request_.anchor])
    nodes.push_back(runner_of(fragment));
  std::sort(nodes.begin(), nodes.end());
  nodes.erase(std::unique(nodes.begin(), nodes.end()), nodes.end());
  return nodes;
}

Shares JoinDivision::shares(std::optional<NodeId> node) const {
  const size_t count = candidates_.size();
  Shares shares{.inputs = std::vector<Share>(count)};
  std::vector<bool> is_settled(count);
  size_t anchor_fragments = 1;
  if (request_.anchor) {
    auto& own = shares.inputs[*request_.anchor].fragments;
    for (const Fragment& fragment : candidates_[*request_.anchor]) {
      if (!node || runner_of(fragment) == *node) own.push_back(fragment);
    }
    anchor_fragments = own.size();
    is_settled[*request_.anchor] = true;
  }

  // Outward from the anchor. What no link reaches is needed whole, and may restrict others in turn.
  for (;;) {
    const auto link = std::find_if(request_.links.begin(), request_.links.end(), [&](auto& each) {
      return is_settled[each.from] && !is_settled[each.to];
    });
    if (link != request_.links.end()) {
      CandidateTasks found =
          candidate_tasks(shares.inputs[link->from].fragments, candidates_[link->to], link->reach);
      shares.tasks += found.tasks.size();
      shares.inputs[link->to] = {std::move(found.right), std::move(found.region)};
      is_settled[link->to] = true;
      continue;
    }
    const auto rank = [&](size_t input) {
      const bool has_link = std::any_of(request_.links.begin(), request_.links.end(),
                                        [&](const JoinLink& each) { return each.to == input; });
      return std::pair(has_link, total_rows(candidates_[input]));
    };
    std::optional<size_t> next;
    for (size_t input = 0; input < count; ++input) {
      if (!is_settled[input] && (!next || rank(input) < rank(*next))) next = input;
    }
    if (!next) return shares;
    shares.inputs[*next].fragments = candidates_[*next];
    shares.tasks += request_.anchor ? anchor_fragments * candidates_[*next].size() : 0;
    is_settled[*next] = true;
  }
}

}  // namespace geoshard
