#pragma once

#include <vector>

#include "extension/core/transaction/view.hpp"
#include "proxy/transaction/node_sessions.hpp"

namespace geoshard::proxy {

/// One node's part in the local transaction: a transaction block there, with a savepoint for each
/// open subtransaction that has used the node.
///
/// Nothing here looks at the replies to writes. A failure leaves the node's block aborted, where
/// it can neither be prepared nor set a savepoint; and no savepoint's name is used twice. So only
/// the rollback of a savepoint from before the failure revives the block.
class RemoteTransaction {
 public:
  /// Sends BEGIN.
  RemoteTransaction(ConnectionPtr connection, const GlobalId& id, const WriteMoment& moment);

  [[nodiscard]] const ConnectionPtr& connection() const { return connection_; }
  [[nodiscard]] const GlobalId& id() const { return id_; }

  /// Each precedes the caller's next group of statements.
  void before_read();
  void before_write(const WriteMoment& moment);
  void abandon_read(const pg::ReplyPtr& reply);

  void commit_subtransaction(int nesting);
  /// Returns whether anything is left of the block.
  bool abort_subtransaction(int nesting);

  /// Whether the node has answered BEGIN, or has failed.
  [[nodiscard]] bool has_begun() const;
  pg::ReplyPtr prepare();
  [[nodiscard]] bool is_preparing() const { return prepare_reply_ != nullptr; }
  /// Sends what ends it, if anything has to. The connection must be idle.
  pg::ReplyPtr finish(bool commits);

 private:
  struct Level {
    int nesting;
    std::string savepoint;  // none for the block itself
    uint64_t first_group;
  };

  std::vector<pg::Statement> catch_up(int nesting);
  std::string new_savepoint(std::vector<pg::Statement>& group);
  void stop_work_after(uint64_t group, pg::Clock::time_point deadline);

  ConnectionPtr connection_;
  GlobalId id_;
  std::vector<Level> levels_;
  uint64_t savepoints_so_far_ = 0;
  /// A cancel aborts the block, so each read follows a savepoint of its own.
  std::string read_savepoint_;
  uint64_t read_group_ = 0;
  /// The last read for a cursor that is older than the subtransaction that fetched from it.
  uint64_t outer_cursor_group_ = 0;
  /// What the node was last told of the proxy's progress.
  View announced_;
  pg::ReplyPtr prepare_reply_;
};

}  // namespace geoshard::proxy
