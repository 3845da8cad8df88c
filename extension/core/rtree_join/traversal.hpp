#pragma once

#include <vector>

#include "extension/core/index/region.hpp"
#include "extension/core/rtree/tree.hpp"
#include "extension/core/rtree_join/candidate.hpp"

namespace geoshard::rtree_join {

/// Walks two subtrees together. Each anchor node carries the list of the partner's entries within
/// its reach, and hands each child only what is within that child's: this is the space restriction.
/// So heights need not agree, and the candidates of one anchor row come one after another.
class Traversal {
 public:
  Traversal(rtree::Tree& anchor, rtree::Tree& partner, const Reach& reach, CandidateVisitor visit)
      : anchor_(anchor), partner_(partner), reach_(reach), visit_(std::move(visit)) {}

  void run(const rtree::Branch& anchor, const rtree::Branch& partner);

 private:
  struct Partner {
    rtree::Branch branch;
    SphereBounds footprint;
  };

  /// The partners of `anchor` are those from `first` to the end of the stack, which it pops.
  void visit(const rtree::Branch& anchor, const SphereBounds& near, size_t first);
  void visit_row(const rtree::Branch& anchor, const SphereBounds& near, size_t first);
  void open_large_partners(const SphereBounds& near, size_t first);
  void push_children(rtree::Branch partner, const SphereBounds& near);
  [[nodiscard]] Box window_of_partners(size_t first) const;
  void flush();

  rtree::Tree& anchor_;
  rtree::Tree& partner_;
  Reach reach_;
  CandidateVisitor visit_;
  std::vector<Partner> partners_;
  std::vector<rtree::Branch> children_;
  std::vector<Candidate> found_;
};

}  // namespace geoshard::rtree_join
