#pragma once

#include <optional>
#include <span>
#include <vector>

#include "extension/core/join/request.hpp"

namespace geoshard {

/// The fragments of an input that its own filter allows, with covers narrowed to its windows.
/// `index` is the table's part of the global index, growth included.
std::vector<Fragment> candidate_fragments(const JoinInput& input, std::span<const Fragment> index);

/// A guess at the part of a fragment's rows that pass the filter and lie in its narrowed cover.
double expected_share(const JoinInput& input, const Fragment& narrowed,
                      std::span<const Fragment> index);

/// What a node needs of one input.
struct Share {
  std::vector<Fragment> fragments;
  /// Of their rows, only those that meet this.
  std::optional<Region> region;
};

struct Shares {
  std::vector<Share> inputs;
  size_t tasks = 0;
};

/// Divides a join among the nodes. The proxy and each node come to the same result.
class JoinDivision {
 public:
  /// `candidates` has each input's candidate_fragments.
  JoinDivision(const JoinRequest& request, std::vector<std::vector<Fragment>> candidates);

  /// The tasks of one of the anchor's fragments, which are assigned together.
  struct TaskGroup {
    const Fragment* anchor;
    std::vector<const Fragment*> partners;
  };
  [[nodiscard]] std::vector<TaskGroup> task_groups() const;

  /// The nodes that have tasks, in order. There are none without an anchor.
  [[nodiscard]] std::vector<NodeId> nodes() const;

  /// Of one node or, given none, of all together.
  [[nodiscard]] Shares shares(std::optional<NodeId> node) const;

 private:
  [[nodiscard]] NodeId runner_of(const Fragment& anchor) const;

  const JoinRequest& request_;
  std::vector<std::vector<Fragment>> candidates_;
};

}  // namespace geoshard
