#pragma once

#include <memory>
#include <vector>

#include "extension/core/prefetch.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/htup_details.h>
#include <nodes/execnodes.h>
#include <storage/bufpage.h>
}

namespace geoshard::node {

/// Some columns of a tuple, by their place in a plan's target list.
struct TupleView {
  const Datum* values;
  const bool* nulls;
};

/// The tuples of a child plan.
///
/// Passing a small tuple up from a sequential scan takes longer than joining it. So where the child
/// is such a scan, or an Append of them, and has no conditions, the executor is asked only for the
/// first tuple of each page. By then it has pinned the page and listed its visible tuples, and we
/// read the rest of that list ourselves.
class ChildReader {
 public:
  explicit ChildReader(PlanState* child);

  /// Numbered from zero. Other columns are left undefined.
  void need_column(int column);
  /// Call it after the child has been rescanned.
  void forget_page() { next_ = end_ = nullptr; }

  /// False at the end. The tuple lasts until the next call.
  bool next(TupleView& tuple) SERVER_STYLE {
    if (next_ == end_) return ask_child(tuple);
    if (end_ - next_ > kLookAhead) prefetch(next_[kLookAhead]);
    deform(PageGetItemId(page_, *next_));
    ++next_;
    tuple = {values_.data(), nulls_.get()};
    return true;
  }

  [[nodiscard]] PlanState* child() const { return child_; }

 private:
  static constexpr int kLookAhead = 8;

  struct Attribute {
    int16 length;
    uint8 alignment_mask;
    bool by_value;
    int32 offset;  // if all before it have a fixed length, and none is null
    int32 target;  // a spare place, if it is not needed
  };

  bool ask_child(TupleView& tuple) SERVER_STYLE;
  void take_rest_of_page(ScanState* scan) SERVER_STYLE;
  bool describe(const ScanState* scan);

  void prefetch(OffsetNumber line) const {
    constexpr unsigned kMostBytes = 256;
    const ItemIdData* item = PageGetItemId(page_, line);
    const char* tuple = page_ + item->lp_off;
    for (unsigned at = 0; at < item->lp_len && at < kMostBytes; at += 64) prefetch_line(tuple + at);
  }

  void store(const Attribute& attribute, const char* value) {
    values_[attribute.target] = fetch_att(value, attribute.by_value, attribute.length);
    nulls_[attribute.target] = false;
  }

  /// Returns the offset of its end.
  size_t take(const Attribute& attribute, const char* data, size_t offset) {
    // Padding is zero, and a short header never is.
    if (attribute.length > 0 || data[offset] == 0) {
      offset = (offset + attribute.alignment_mask) & ~size_t{attribute.alignment_mask};
    }
    store(attribute, data + offset);
    return offset + (attribute.length > 0 ? attribute.length : VARSIZE_ANY(data + offset));
  }

  void deform(const ItemIdData* item) SERVER_STYLE {
    const auto* header = reinterpret_cast<const HeapTupleHeaderData*>(page_ + item->lp_off);
    if ((header->t_infomask & HEAP_HASNULL) != 0 ||
        HeapTupleHeaderGetNatts(header) < attributes_.size()) {
      return deform_incomplete(header);
    }
    const char* data = reinterpret_cast<const char*>(header) + header->t_hoff;
    for (const Attribute& attribute : needed_of_prefix_) store(attribute, data + attribute.offset);
    size_t offset = prefix_bytes_;
    for (size_t i = prefix_length_; i < attributes_.size(); ++i) {
      offset = take(attributes_[i], data, offset);
    }
  }
  void deform_incomplete(const HeapTupleHeaderData* header) SERVER_STYLE;

  PlanState* child_;
  std::vector<int> needed_;
  int columns_used_ = 0;
  std::vector<Datum> values_;
  std::unique_ptr<bool[]> nulls_;  // NOLINT(*-c-arrays)

  // Of the scan that the last tuple came from.
  const ScanState* scan_ = nullptr;
  bool is_plain_ = false;
  std::vector<Attribute> attributes_;  // up to the last that is needed
  std::vector<Attribute> needed_of_prefix_;
  size_t prefix_length_ = 0;
  size_t prefix_bytes_ = 0;

  char* page_ = nullptr;
  const OffsetNumber* next_ = nullptr;
  const OffsetNumber* end_ = nullptr;
};

}  // namespace geoshard::node
