#pragma once

// What to move where. README.md explains the method.

#include <span>
#include <vector>

#include "extension/core/index/fragment.hpp"

namespace geoshard {

/// All that balancing knows of a fragment.
struct Parcel {
  FragmentId fragment;
  NodeId node;
  double volume;  // in whatever is to be made equal
  int64_t rows;
  Box extent;
};

struct Move {
  FragmentId fragment;
  NodeId source;
  NodeId target;
  double volume;
  /// So much is cut off as a new fragment. Otherwise all that is left of the fragment moves.
  bool splits;
};

// Each of these ignores the parcels that are not on one of `nodes`.

/// The greatest distance of a node's volume from the mean, as a share of the mean.
double skew(std::span<const Parcel> parcels, std::span<const NodeId> nodes);

/// Brings the skew below `threshold`, or as near as whole rows allow.
std::vector<Move> plan_rebalance(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                                 double threshold);

/// Empties one of at least two nodes, and moves nothing else.
std::vector<Move> plan_drain(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                             NodeId leaving);

/// Cuts each parcel above `limit` into pieces of about half of that, and levels the nodes with
/// them. A piece may stay on its node.
std::vector<Move> plan_splits(std::span<const Parcel> parcels, std::span<const NodeId> nodes,
                              double limit);

/// All that a plan does to one fragment, so that it is read only once.
struct Reshaping {
  struct Piece {
    NodeId node;
    double volume;
  };

  FragmentId fragment;
  /// In the order of their ranges. The first keeps the fragment's id.
  std::vector<Piece> pieces;
};

std::vector<Reshaping> reshapings_of(std::span<const Move> moves, std::span<const Parcel> parcels);

}  // namespace geoshard
