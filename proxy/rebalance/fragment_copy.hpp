#pragma once

#include "extension/core/balance/pieces.hpp"
#include "proxy/dispatch/fragment_reader.hpp"
#include "proxy/distribute/fragment_definition.hpp"

namespace geoshard::proxy {

/// Copies one table's fragment into the pieces that will replace it, while it is in use.
class FragmentCopy {
 public:
  struct Piece {
    /// As it was first copied.
    Fragment fragment;
    /// What has been written since.
    int64_t added_rows = 0;
    int64_t added_bytes = 0;
    CoverBuilder growth;
  };

  /// Creates and indexes `targets`, whose storage must have been reserved, and gives them the rows
  /// that the snapshot shows. `meanwhile` is called every second that the nodes work, and may
  /// throw.
  FragmentCopy(const TableInfo& table, FragmentId source, std::vector<Fragment> targets,
               Pieces division, Snapshot snapshot, const std::function<void()>& meanwhile);

  /// Applies what was written between two snapshots, and returns the number of row versions.
  int64_t catch_up(Snapshot from, Snapshot to);

  [[nodiscard]] const Fragment& source() const { return source_; }
  [[nodiscard]] std::vector<Piece>& pieces() { return pieces_; }

 private:
  /// For each piece that stores the row or a copy of it. The position has the identity to store.
  using Visitor = std::function<void(size_t piece, const Position&, const Datum*, const bool*)>;

  [[nodiscard]] std::string placed_rows(NodeId node) const;
  void route(NodeStream rows, const std::vector<Oid>& types, const Visitor& visit) const;
  int64_t apply(bool inserts, Snapshot shown, Snapshot hidden);

  std::shared_ptr<const Layout> layout_;
  Fragment source_;
  Pieces division_;
  Oid owner_;
  std::optional<FragmentDefinition> definition_;
  std::vector<Piece> pieces_;
};

}  // namespace geoshard::proxy
