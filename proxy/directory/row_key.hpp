#pragma once

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// A user's method. The memory context in which it is made must outlive it.
class KeyFunction {
 public:
  explicit KeyFunction(Oid function);

  /// Zero if the geometry or the result is NULL.
  int64_t operator()(Datum geometry, bool is_null);

 private:
  FmgrInfo function_;
};

/// Finds where a row belongs. Both of these allocate in the current memory context.
class RowRouter {
 public:
  struct Home {
    Position position;
    size_t fragment;  // an index into the layout's fragments
  };

  explicit RowRouter(std::shared_ptr<const Layout> layout);

  /// For a table without a geometry, pass a NULL.
  Home route(Datum geometry, bool is_null, int64_t row_id);

 private:
  std::shared_ptr<const Layout> layout_;
  std::optional<KeyFunction> function_;
};

/// The ranges other than `home` that store a row of a cloned table.
std::vector<size_t> copies_of(const CellMap& cells, Datum geometry, bool is_null, size_t home);

}  // namespace geoshard::proxy
