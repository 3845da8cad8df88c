#include "extension/pg/postgis.hpp"
#include "extension/pg/result_row.hpp"
#include "node_functions/query/stash.hpp"
#include "node_functions/rtree/open_tree.hpp"
#include "node_functions/view.hpp"

extern "C" {
#include <utils/snapmgr.h>
}

using namespace geoshard;

GEOSHARD_FUNCTION(geoshard_search_rtree) {
  const auto bytes = [&](int number) { return pg::varlena_bytes(PG_GETARG_DATUM(number)); };
  const auto packed_pages = std::make_shared<pg::Spool>();
  for (const auto stash = node::open_stash(PG_GETARG_INT64(1)); auto bundle = stash->next();) {
    packed_pages->push(std::move(*bundle));
  }
  node::drop_stashes();

  Snapshot snapshot = pg::call(RegisterSnapshot, node::snapshot_for_view(bytes(2)));
  // One search comes back to no page that it has left.
  rtree::Tree tree = node::open_tree(bytes(0), packed_pages, snapshot, 0);
  uint64_t rows = 0;
  tree.search(tree.root(), ByteReader(bytes(3), "box").read<Box>(),
              [&](const rtree::Branch& /*row*/) { ++rows; });
  pg::call(UnregisterSnapshot, snapshot);
  return pg::result_row(fcinfo, {UInt64GetDatum(tree.accesses()), UInt64GetDatum(rows)});
}
