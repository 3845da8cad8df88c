#pragma once

// Reads our own catalog tables as the server reads its: by index, with no query and no privileges.

#include <functional>
#include <optional>
#include <string_view>

#include "extension/core/index/fragment.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/htup.h>
#include <access/tupdesc.h>
#include <utils/snapshot.h>
}

namespace geoshard::pg {

class CatalogRow {
 public:
  CatalogRow(HeapTuple tuple, TupleDesc columns) : tuple_(tuple), columns_(columns) {}

  [[nodiscard]] std::optional<Datum> find(const char* column) const;
  /// These give zero, or nothing, for NULL.
  [[nodiscard]] Datum datum(const char* column) const { return find(column).value_or(0); }
  [[nodiscard]] std::string_view bytes(const char* column) const;

 private:
  HeapTuple tuple_;
  TupleDesc columns_;
};

struct CatalogIndex {
  const char* schema;
  const char* name;
};

/// Visits, in index order, the rows whose first key, an integer or an OID, is `key`; without a key,
/// all rows. A null snapshot reads what is committed now, and this transaction's own changes.
void scan_catalog(const CatalogIndex& index, std::optional<Datum> key, Snapshot snapshot,
                  const std::function<void(const CatalogRow&)>& visit);

/// The proxy's global index and each node's copy have these columns in common.
Fragment read_fragment(const CatalogRow& row);

}  // namespace geoshard::pg
