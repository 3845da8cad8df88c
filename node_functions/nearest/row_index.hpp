#pragma once

#include <deque>

#include "node_functions/nearest/page.hpp"

extern "C" {
#include <nodes/execnodes.h>
#include <storage/buffile.h>
}

namespace geoshard::node::nearest {

/// The box under which a key or a probe is searched. It is empty only for EMPTY.
Box search_box(const StoredGeometry& geometry);

/// All rows of the input, indexed by their keys' boxes.
///
/// If they fit in work_mem they make one page. If not, they are sorted along a Hilbert curve and
/// cut into small pages in a temporary file, of which work_mem holds those most recently used.
class RowIndex {
 public:
  /// Reads `input` to its end. The current memory context must outlive the index.
  RowIndex(PlanState* input, int key_column);

  /// Deletes the file. After an error the server does that.
  void close();

  [[nodiscard]] uint64_t row_count() const { return row_count_; }
  [[nodiscard]] bool has_other_srid_than(int32_t srid) const {
    return has_mixed_srids_ || (srid_ && *srid_ != srid);
  }

  [[nodiscard]] uint32_t page_count() const { return static_cast<uint32_t>(places_.size()); }
  [[nodiscard]] bool has_unplaced_rows(uint32_t page) const { return places_[page].has_unplaced; }
  /// A tree of the pages' boxes, if there are several.
  [[nodiscard]] const BoxTree& directory() const { return directory_; }

  /// Valid until another page is asked for.
  Page& page(uint32_t number) {
    return number == current_ ? *places_[number].loaded : switch_to(number);
  }

  [[nodiscard]] bool has_spilled() const { return file_ != nullptr; }
  [[nodiscard]] uint64_t page_reads() const { return page_reads_; }

 private:
  struct Place {
    std::unique_ptr<Page> loaded;
    off_t offset = 0;
    int segment = 0;
    uint32_t size = 0;
    size_t memory_bytes = 0;  // as last counted
    bool has_unplaced = false;
    bool was_used_again = false;
  };

  void note(const Record& record);
  void write_in_spatial_order(BufFile* unsorted);
  Page& switch_to(uint32_t number);
  void load(uint32_t number);

  std::vector<Place> places_;
  BoxTree directory_;
  BufFile* file_ = nullptr;
  std::deque<uint32_t> clock_;  // the loaded pages, next to be dropped first
  size_t memory_bytes_ = 0;
  uint32_t current_ = UINT32_MAX;
  uint64_t page_reads_ = 0;

  uint64_t row_count_ = 0;
  Box extent_;
  std::optional<int32_t> srid_;
  bool has_mixed_srids_ = false;
};

}  // namespace geoshard::node::nearest
