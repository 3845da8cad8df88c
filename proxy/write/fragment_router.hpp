#pragma once

#include <map>
#include <vector>

#include "proxy/directory/row_key.hpp"

namespace geoshard::proxy {

/// A fragment that a statement writes to, and has locked.
struct Destination {
  const Fragment* latest;
  /// As the transaction's own snapshot shows it, if that is older.
  const Fragment* visible = nullptr;

  std::optional<CoverBuilder> unrecorded;
  Cover recorded;
  int64_t added_rows = 0;
  int64_t added_bytes = 0;
  bool is_edited = false;
};

/// Where one version of a row, or a copy of it, is stored.
struct Holder {
  Destination* destination;
  int64_t stored_id;

  friend bool operator==(const Holder&, const Holder&) = default;
};

/// Decides which fragments get a statement's rows, and keeps their covers true.
class FragmentRouter {
 public:
  explicit FragmentRouter(const TableInfo& table);

  int64_t key_of(Datum geometry, bool is_null);
  Destination& home(const Position& position);
  /// The fragments that store a row, its home first. Only a cloned table's geometry matters.
  std::vector<Holder> holders(const Position& position, Datum geometry, bool is_null);
  /// Sees to it that the fragment's cover will hold the geometry.
  void cover(Destination& destination, Datum geometry);
  /// Counts the statement as an edit of the fragment, before anyone can see the change.
  void note_edit(Destination& destination) const;

  /// Makes the covers hold the rows so far, for the commands after `command`.
  void record_growth(CommandId command);
  /// What was recorded may have been rolled back, and is to be recorded again.
  void doubt_recorded_growth() noexcept { doubts_recorded_growth_ = true; }
  void record_sizes(CommandId command);

 private:
  Destination* lock(size_t index);
  bool follow_layout(bool reads_growth);
  void point_to_layout(FragmentId id, Destination& destination) const;

  TableInfo table_;
  std::shared_ptr<const Layout> latest_;
  std::shared_ptr<const Layout> visible_;
  std::optional<RowRouter> keys_;
  std::map<FragmentId, Destination> locked_;
  std::vector<Destination*> by_index_;  // as in the latest layout; null if not yet locked
  bool has_read_growth_ = false;
  bool doubts_recorded_growth_ = false;
};

/// A transaction with one snapshot may write to a fragment that has moved since. It could not see
/// those changes, so this raises a serialization failure when it next reads the table.
void check_own_writes_visible(const TableInfo& table);
bool has_invisible_writes();

/// For the end of a transaction, or the rollback of a part.
void forget_layouts(bool has_committed, bool is_top_level) noexcept;

}  // namespace geoshard::proxy
