#include "node_functions/rtree/open_tree.hpp"

#include "node_functions/rtree/page_table.hpp"

namespace geoshard::node {
namespace {

std::string stored_page(rtree::PageId id, Snapshot snapshot) {
  std::string page;
  read_pages(id, 1, snapshot, [&](std::string_view bytes) { page = bytes; });
  return page;
}

std::string packed_page(const pg::Spool* bundles, const rtree::Part& part, uint32_t number) {
  const size_t position = size_t{part.first_bundle} + number / rtree::kPagesPerBundle;
  if (bundles == nullptr || position >= bundles->size()) return {};
  const std::string bundle = bundles->at(position);
  const std::vector<std::string_view> pages = rtree::pages_of_bundle(bundle);
  const size_t index = number % rtree::kPagesPerBundle;
  return index < pages.size() ? std::string(pages[index]) : std::string();
}

}  // namespace

rtree::Tree open_tree(std::string_view description, std::shared_ptr<const pg::Spool> packed_pages,
                      Snapshot snapshot, size_t cache_bytes) {
  return {rtree::decode_parts(description),
          [bundles = std::move(packed_pages), snapshot](const rtree::Part& part, uint32_t number) {
            return part.id == rtree::Part::kUnstored ? packed_page(bundles.get(), part, number)
                                                     : stored_page({part.id, number}, snapshot);
          },
          cache_bytes};
}

}  // namespace geoshard::node
