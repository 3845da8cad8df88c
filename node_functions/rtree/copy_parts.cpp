// Replication. Each node pulls pages from the peer that packed them, so none passes the proxy.

#include "extension/core/batch.hpp"
#include "extension/core/rtree/part.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/result_row.hpp"
#include "node_functions/query/peer_fetch.hpp"
#include "node_functions/rtree/page_table.hpp"

extern "C" {
#include <utils/snapmgr.h>
}

namespace geoshard::node {
namespace {

std::string query_for_pages(std::span<const rtree::Part> parts) {
  std::string list;
  for (const rtree::Part& part : parts) {
    list += list.empty() ? "(" : ", (";
    list += std::to_string(part.id) + ", " + std::to_string(part.pages) + ")";
  }
  const std::string step = std::to_string(rtree::kPagesPerBundle);
  return "SELECT geoshard_node.read_rtree_pages(part, generate_series(0, pages - 1, " + step +
         "), " + step + ") FROM (VALUES " + list + ") wanted(part, pages)";
}

void copy_parts(const std::string& peer, std::span<const rtree::Part> parts, std::string view) {
  int64_t missing = 0;
  for (const rtree::Part& part : parts) missing += part.pages;
  if (missing == 0) return;

  PageWriter writer;
  const auto source = fetch_from_peer(peer, query_for_pages(parts), std::move(view));
  while (const auto batch = source->next()) {
    for (BatchParser bundles(*batch, 1); bundles.next_row();) {
      for (const std::string_view page : rtree::pages_of_bundle(bundles.varlena())) {
        writer.add(page);
        --missing;
      }
    }
  }
  writer.finish();
  if (missing != 0) throw rtree::damaged_tree("Node \"" + peer + "\" lacks some of its pages.");
}

}  // namespace
}  // namespace geoshard::node

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_copy_rtree_parts) {
  const auto bytes = [&](int i) { return std::string(pg::varlena_bytes(PG_GETARG_DATUM(i))); };
  node::copy_parts(bytes(0), rtree::decode_parts(bytes(1)), bytes(2));
  PG_RETURN_VOID();
}

GEOSHARD_FUNCTION(geoshard_read_rtree_pages) {
  // The build has not committed. But pages never change, and no two builds share a part's id.
  SnapshotData uncommitted_too{.snapshot_type = SNAPSHOT_DIRTY};
  std::string bundle;
  bundle.reserve(size_t{rtree::kPagesPerBundle} * BLCKSZ);
  node::read_pages({PG_GETARG_INT64(0), PG_GETARG_UINT32(1)}, PG_GETARG_UINT32(2), &uncommitted_too,
                   [&](std::string_view page) { append_string(bundle, page); });
  return pg::bytea_datum(bundle);
}
