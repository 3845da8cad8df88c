#pragma once

// Finding rows by a unique key.

#include <span>
#include <vector>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// The index of the directory that can answer `column = value`, or InvalidOid. `equality` has the
/// column on its left, and may compare two types; `collation` is its input collation.
Oid find_key_index(const TableInfo& table, AttrNumber column, Oid equality,
                   Oid collation) SERVER_STYLE;

/// The fragments that hold a row equal to any of `values`, none of which is NULL, as ascending
/// indexes into layout.fragments. `equality` is the one for which the index was found.
std::vector<size_t> fragments_holding(Oid key_index, Oid equality, std::span<const Datum> values,
                                      Snapshot snapshot, const Layout& layout);

}  // namespace geoshard::proxy
