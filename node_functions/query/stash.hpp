#pragma once

// Rows that the proxy sends ahead of a query. They last until that query, or the transaction, ends.

#include "extension/pg/spool.hpp"
#include "node_functions/query/batch_source.hpp"

namespace geoshard::node {

std::shared_ptr<pg::Spool> stash_spool(int64_t stash);
std::unique_ptr<BatchSource> open_stash(int64_t stash);
void drop_stashes() noexcept;

}  // namespace geoshard::node
