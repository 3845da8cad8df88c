#include "proxy/transaction/remote_transaction.hpp"

#include <algorithm>

#include "extension/pg/full_xid.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/transaction/identity.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/resowner.h>
}

namespace geoshard::proxy {
namespace {

using pg::Parameter;
using pg::Statement;
using std::chrono::milliseconds;

bool is_serving_outer_cursor() {
  ResourceOwner owner = CurrentResourceOwner;
  while (owner != nullptr && owner != CurTransactionResourceOwner) {
    owner = ResourceOwnerGetParent(owner);
  }
  return owner == nullptr;
}

Statement begin_write(const GlobalId& id, const View& view) {
  return {.sql = "SELECT geoshard_node.begin_write($1, $2)",
          .parameters = {Parameter::text(id.encode()), Parameter::text(view.encode())},
          .prepare = true};
}

View view_for_write(const WriteMoment& moment) {
  View view = latest_view();
  view.command = moment.command;
  return view;
}

}  // namespace

RemoteTransaction::RemoteTransaction(ConnectionPtr connection, const GlobalId& id,
                                     const WriteMoment& moment)
    : connection_(std::move(connection)), id_(id), announced_(view_for_write(moment)) {
  levels_.push_back({moment.nesting, {}, connection_->groups_sent() + 1});
  connection_->send({Statement{"BEGIN READ WRITE"}, begin_write(id_, announced_)});
}

/// The statements that bring the node to this subtransaction.
std::vector<Statement> RemoteTransaction::catch_up(int nesting) {
  if (const Error* failure = connection_->failure()) {
    throw Error(*failure).with_hint("This transaction's changes there are lost. Roll it back.");
  }
  std::vector<Statement> group;
  if (!read_savepoint_.empty()) group.push_back({"RELEASE " + std::exchange(read_savepoint_, {})});
  if (levels_.back().nesting < nesting) {
    levels_.push_back({nesting, new_savepoint(group), connection_->groups_sent() + 1});
  }
  return group;
}

std::string RemoteTransaction::new_savepoint(std::vector<Statement>& group) {
  std::string name = "s" + std::to_string(++savepoints_so_far_);
  group.push_back({"SAVEPOINT " + name});
  return name;
}

void RemoteTransaction::before_read() {
  std::vector<Statement> group = catch_up(GetCurrentTransactionNestLevel());
  read_savepoint_ = new_savepoint(group);
  read_group_ = connection_->send(std::move(group))->group + 1;
  if (is_serving_outer_cursor()) outer_cursor_group_ = read_group_;
}

void RemoteTransaction::before_write(const WriteMoment& moment) {
  if (levels_.back().nesting > moment.nesting) {
    throw Error(sqlstate::kInternalError, "a write would be undone with a later savepoint");
  }
  View view = view_for_write(moment);
  std::vector<Statement> group = catch_up(moment.nesting);
  if (view != announced_) group.push_back(begin_write(id_, view));
  announced_ = std::move(view);
  if (!group.empty()) connection_->send(std::move(group));
}

/// A read with anything behind it is left to run: its savepoint would undo that too.
void RemoteTransaction::abandon_read(const pg::ReplyPtr& reply) {
  const bool is_last = reply->group == read_group_ && reply->group == connection_->groups_sent();
  if (read_savepoint_.empty() || !is_last) return;
  pg::stop(*connection_, reply);
  if (reply->error) connection_->send(Statement{"ROLLBACK TO " + read_savepoint_});
}

void RemoteTransaction::commit_subtransaction(int nesting) {
  if (levels_.back().nesting != nesting) return;
  if (levels_.size() == 1 || levels_[levels_.size() - 2].nesting < nesting - 1) {
    --levels_.back().nesting;
    return;
  }
  connection_->send(Statement{"RELEASE " + levels_.back().savepoint});
  levels_.pop_back();
  read_savepoint_.clear();
}

bool RemoteTransaction::abort_subtransaction(int nesting) {
  if (levels_.back().nesting != nesting) return true;
  const Level level = std::move(levels_.back());
  levels_.pop_back();
  read_savepoint_.clear();
  announced_ = {};

  const auto deadline = pg::Clock::now() + pg::node_timeout();
  if (connection_->has_open_group()) connection_->end_group();
  stop_work_after(std::max(level.first_group, outer_cursor_group_), deadline);
  const pg::ReplyPtr reply = levels_.empty()
                                 ? connection_->send(Statement{"ROLLBACK"})
                                 : connection_->send({Statement{"ROLLBACK TO " + level.savepoint},
                                                      Statement{"RELEASE " + level.savepoint}});
  // The proxy is about to release the subtransaction's locks, and the node's should go first.
  pg::wait_until([&] { return reply->is_complete; }, deadline);
  return !levels_.empty();
}

void RemoteTransaction::stop_work_after(uint64_t group, pg::Clock::time_point deadline) {
  connection_->discard_after(
      group, Error(sqlstate::kInFailedSqlTransaction, "the query's savepoint was rolled back"));
  if (connection_->groups_sent() <= group) return;
  const auto is_idle = [&] { return connection_->is_idle(); };
  for (milliseconds patience(3);
       !pg::wait_until(is_idle, pg::Clock::now() + patience) && pg::Clock::now() < deadline;
       patience = milliseconds(50)) {
    if (connection_->groups_completed() >= group) connection_->cancel();
  }
}

bool RemoteTransaction::has_begun() const {
  return connection_->groups_completed() >= levels_.front().first_group;
}

pg::ReplyPtr RemoteTransaction::prepare() {
  prepare_reply_ =
      connection_->send({Statement{.sql = "SELECT geoshard_node.log_commit($1)",
                                   .parameters = {Parameter::number(pg::next_full_xid())},
                                   .prepare = true},
                         Statement{"PREPARE TRANSACTION '" + id_.encode() + "'"}});
  return prepare_reply_;
}

pg::ReplyPtr RemoteTransaction::finish(bool commits) {
  if (is_preparing() && !prepare_reply_->error) {
    const std::string verb = commits ? "COMMIT" : "ROLLBACK";
    return connection_->send(Statement{verb + " PREPARED '" + id_.encode() + "'"});
  }
  return connection_->is_in_transaction() ? connection_->send(Statement{"ROLLBACK"}) : nullptr;
}

}  // namespace geoshard::proxy
