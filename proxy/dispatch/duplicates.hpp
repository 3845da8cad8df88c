#pragma once

#include "proxy/dispatch/row_source.hpp"

namespace geoshard::proxy {

/// Lets a row through once, when it has arrived `copies` times. Its identity is in the last
/// `identity_count` columns. Each arrival that is dropped is added to `*removed`.
///
/// A hash table of identities does this as the rows stream by. Rows that it has no room for in
/// work_mem are sorted by identity instead, and follow at the end.
std::unique_ptr<RowSource> without_duplicates(std::unique_ptr<RowSource> source, TupleDesc columns,
                                              int identity_count, int64_t copies,
                                              uint64_t* removed);

}  // namespace geoshard::proxy
