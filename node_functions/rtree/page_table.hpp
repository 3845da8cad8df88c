#pragma once

// geoshard_node.rtree_page, whose rows are bundles of consecutive pages.

#include <string>
#include <string_view>

#include "extension/core/rtree/page.hpp"
#include "extension/pg/catalog_scan.hpp"

extern "C" {
#include <access/heapam.h>
}

namespace geoshard::node {

/// After an error, the resource owner releases what it holds.
class PageWriter {
 public:
  PageWriter();
  /// Checks the page, which says itself where it belongs.
  void add(std::string_view page);
  void finish();

 private:
  void flush();

  std::string row_;  // a bytea that lacks its size
  rtree::PageId last_;
  Relation table_ = nullptr;
  Relation index_ = nullptr;
  BulkInsertState bulk_ = nullptr;
};

/// Visits those of the `count` pages from `first` on that the snapshot shows.
void read_pages(rtree::PageId first, uint32_t count, Snapshot snapshot,
                const std::function<void(std::string_view)>& visit);

}  // namespace geoshard::node
