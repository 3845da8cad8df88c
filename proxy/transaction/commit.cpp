#include "proxy/transaction/commit.hpp"

#include <algorithm>

#include "extension/pg/remote/wait.hpp"
#include "proxy/transaction/decisions.hpp"
#include "proxy/transaction/launcher.hpp"

namespace geoshard::proxy {
namespace {

using namespace std::chrono_literals;

void warn_of_unconfirmed_commit(const RemoteTransaction& transaction) {
  const char* node = transaction.connection()->address().node.c_str();
  pg::call([&] {
    ereport(WARNING, errmsg("node \"%s\" has not confirmed the commit", node),
            errdetail("The transaction has committed, and will be finished there as soon as the "
                      "node answers."));
  });
}

/// A node that is still at work is best stopped by hanging up, which rolls its block back too.
void settle_before_rollback(RemoteTransactions& transactions) {
  const bool is_preparing = transactions.begin()->second.is_preparing();
  const auto is_idle = [](const auto& entry) { return entry.second.connection()->is_idle(); };
  pg::wait_until([&] { return std::all_of(transactions.begin(), transactions.end(), is_idle); },
                 pg::Clock::now() + (is_preparing ? 250ms : 10ms));
  for (const auto& entry : transactions) {
    if (!is_idle(entry)) entry.second.connection()->close();
  }
}

}  // namespace

void prepare_all(RemoteTransactions& transactions) {
  if (transactions.empty()) return;
  // The resolver watches a node while a transaction is open there, so no PREPARE, however late,
  // escapes it.
  pg::wait_until([&] {
    return std::all_of(transactions.begin(), transactions.end(),
                       [](const auto& entry) { return entry.second.has_begun(); });
  });
  schedule(Job::kResolve, 1s);  // in case we get stuck on the way
  std::vector<pg::ReplyPtr> replies;
  for (auto& [node, transaction] : transactions) replies.push_back(transaction.prepare());
  for (const auto& [node, transaction] : transactions) record_decision(transaction.id());
  pg::await(replies);
}

bool finish_all(RemoteTransactions& transactions, bool commits) {
  if (transactions.empty()) return true;
  if (!commits) settle_before_rollback(transactions);

  std::map<NodeId, pg::ReplyPtr> replies;
  for (auto& [node, transaction] : transactions) {
    if (pg::ReplyPtr reply = transaction.finish(commits)) replies[node] = std::move(reply);
  }
  const auto is_complete = [](const auto& entry) { return entry.second->is_complete; };
  pg::wait_until([&] { return std::all_of(replies.begin(), replies.end(), is_complete); },
                 pg::Clock::now() + std::min(pg::node_timeout(), commits ? 60'000ms : 1'000ms));

  bool is_finished = true;
  for (const auto& [node, transaction] : transactions) {
    const auto reply = replies.find(node);
    if (reply != replies.end() && !is_complete(*reply)) transaction.connection()->close();
    if (transaction.connection()->failure() == nullptr) {
      // Most likely the resolver came first.
      is_finished &= reply == replies.end() || !reply->second->error;
      continue;
    }
    is_finished = false;
    if (commits) warn_of_unconfirmed_commit(transaction);
  }
  return is_finished;
}

void request_cleanup(bool has_committed, bool is_finished) noexcept {
  schedule(Job::kResolve, is_finished ? 1s : 0s);
  if (has_committed) schedule(Job::kMaintain, 5s);
}

}  // namespace geoshard::proxy
