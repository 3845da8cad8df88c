#pragma once

#include <span>
#include <string>
#include <vector>

#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace geoshard::proxy {

/// The columns of a shell that have not been dropped. A new fragment has these, then the row
/// identity; columns that are added later come after that.
struct StoredColumns {
  explicit StoredColumns(Relation shell);

  /// Every row of a fragment, with its identity last. It is decoded by types_with_row_id().
  [[nodiscard]] std::string select(int64_t storage) const;
  [[nodiscard]] std::vector<Oid> types_with_row_id() const;
  /// Counted from one; zero for no column.
  [[nodiscard]] int position_of(AttrNumber attnum) const;

  std::vector<AttrNumber> attnums;
  std::vector<std::string> names;  // quoted
  std::vector<Oid> types;
};

/// What each fragment has for one of the shell's indexes. It is never unique: the directory is.
struct NodeIndex {
  /// Nothing, with a NOTICE, if one of `nodes` cannot build it.
  static std::optional<NodeIndex> of(Relation shell, Oid index, std::span<const NodeId> nodes);
  static std::string name(int64_t storage, Oid index);
  [[nodiscard]] std::string create(int64_t storage) const;

  Oid oid;
  std::string definition;  // from USING on
};

/// The DDL of a table's fragments, derived from its shell as that is now.
class FragmentDefinition {
 public:
  /// An index that one of `nodes` cannot build is left out, with a NOTICE. A `fill_factor` of zero
  /// stands for the shell's.
  FragmentDefinition(Relation shell, AttrNumber geom_attnum, int fill_factor,
                     std::span<const NodeId> nodes);
  /// For a table that is in the catalog.
  FragmentDefinition(Relation shell, const TableInfo& table, std::span<const NodeId> nodes);

  [[nodiscard]] std::vector<std::string> before_load(int64_t storage) const;
  [[nodiscard]] std::vector<std::string> after_load(int64_t storage) const;

  [[nodiscard]] const StoredColumns& columns() const { return columns_; }
  [[nodiscard]] int geom_position() const { return geom_position_; }

 private:
  StoredColumns columns_;
  int geom_position_;
  std::string table_definition_;
  std::string storage_changes_;
  std::vector<NodeIndex> indexes_;
};

}  // namespace geoshard::proxy
