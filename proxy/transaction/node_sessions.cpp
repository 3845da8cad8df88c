#include "proxy/transaction/node_sessions.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "extension/pg/remote/node_address.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/catalog.hpp"
#include "proxy/membership/version_policy.hpp"
#include "proxy/monitor/counters.hpp"
#include "proxy/transaction/commit.hpp"
#include "proxy/transaction/identity.hpp"
#include "proxy/transaction/in_doubt.hpp"
#include "proxy/transaction/launcher.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/parallel.h>
#include <access/xact.h>
#include <storage/ipc.h>
#include <tcop/utility.h>
#include <utils/inval.h>
#include <utils/snapmgr.h>
#include <utils/syscache.h>
}

namespace geoshard::proxy {
namespace {

/// How long work that nobody wants may take to end by itself. To reconnect costs more.
constexpr std::chrono::milliseconds kGrace(10);

struct NodeSession {
  ConnectionPtr connection;
  uint64_t address_generation = 0;
  uint64_t table_generation = 0;
  pg::ReplyPtr commits_awaited;
};

struct Sessions {
  std::map<NodeId, NodeSession> by_node;
  RemoteTransactions transactions;
  std::set<TableId> written;
  bool is_committing = false;
};

/// Never destroyed: a connection's destructor must not run after the server has shut down.
Sessions& sessions() {
  static auto* all = new Sessions;
  return *all;
}

RemoteTransaction* find_transaction(NodeId node) {
  const auto found = sessions().transactions.find(node);
  return found != sessions().transactions.end() ? &found->second : nullptr;
}

pg::NodeAddress address_of(NodeId id) {
  for (const Member& node : read_nodes()) {
    if (node.id != id) continue;
    auto address =
        pg::read_node_address(node.name, pg::server_name_on_proxy(node.name), InvalidOid);
    // Should BEGIN ever fail, the writes that are sent behind it must not commit by themselves.
    address.is_read_only = true;
    address.accepts_any_version = accepts_any_version();
    return address;
  }
  throw Error(sqlstate::kSerializationFailure, "a node that this query needs has been removed")
      .with_hint("Retry the transaction.");
}

void check_proxy_version() {
  if (const auto fault = proxy_version_fault()) throw Error(*fault);
}

/// A transaction keeps its connections, even those that it opened for any version.
void check_versions(const pg::Connection& connection) {
  if (!connection.address().accepts_any_version || accepts_any_version()) return;
  check_proxy_version();
  const auto fault = pg::version_fault(connection.address().node, connection.versions());
  if (fault && connection.is_established()) throw Error(*fault);
}

ConnectionPtr usable_connection(NodeId node) {
  NodeSession& session = sessions().by_node[node];
  const uint64_t generation = pg::node_address_generation();
  const bool is_usable = session.connection && !session.connection->has_abandoned_work() &&
                         session.connection->is_usable() &&
                         session.connection->address().accepts_any_version == accepts_any_version();
  if (!is_usable || session.address_generation != generation) {
    pg::NodeAddress address = address_of(node);
    if (!is_usable || address != session.connection->address()) {
      if (!address.accepts_any_version) check_proxy_version();
      session.connection = std::make_shared<pg::Connection>(std::move(address), traffic_of(node));
      session.table_generation = 0;
    }
    session.address_generation = generation;
  }
  return session.connection;
}

/// Rises whenever a table may have become distributed.
uint64_t table_generation() {
  static uint64_t generation = 0;
  if (generation == 0) {
    pg::call(
        CacheRegisterRelcacheCallback, [](Datum, Oid) { ++generation; }, Datum{0});
    generation = 1;
  }
  return generation;
}

/// A node parses a query before it waits for the commits that the query must see. If it has missed
/// the one that created a fragment, it would not know the name.
void await_new_tables(NodeId node, pg::Connection& connection) {
  NodeSession& session = sessions().by_node[node];
  const uint64_t generation = table_generation();
  if (session.table_generation == generation && !session.commits_awaited->error) return;
  session.commits_awaited = connection.send(pg::Statement{
      "SELECT geoshard_node.await_commits($1)", {pg::Parameter::bytes(latest_view().encode())}});
  session.table_generation = generation;
}

/// Such a connection closes with the last scan that holds it, and the node then stops working.
void drop_busy_connections() {
  const auto is_busy = [](const auto& entry) {
    const ConnectionPtr& connection = entry.second.connection;
    return connection && find_transaction(entry.first) == nullptr &&
           (!connection->is_idle() || connection->is_in_transaction());
  };
  auto& all = sessions().by_node;
  pg::wait_until([&] { return std::none_of(all.begin(), all.end(), is_busy); },
                 pg::Clock::now() + kGrace);
  std::erase_if(all, is_busy);
}

/// For callbacks that run when it is too late to fail. A transaction whose connection is closed
/// cannot commit, and the resolver finishes one that is prepared.
template <class Body>
void without_failing(Body body) noexcept {
  const uint32 holdoff = InterruptHoldoffCount;
  try {
    if (!proc_exit_inprogress) {
      body();
      return;
    }
  } catch (...) {
    InterruptHoldoffCount = holdoff;  // an ERROR resets it
    pg::warn_of_current_exception();
  }
  for (const auto& [node, session] : sessions().by_node) {
    if (session.connection) session.connection->close();
  }
}

void end_transaction(bool commits) noexcept {
  sessions().written.clear();
  sessions().is_committing = false;
  RemoteTransactions transactions = std::exchange(sessions().transactions, {});
  bool is_finished = false;
  without_failing([&] {
    is_finished = finish_all(transactions, commits);
    drop_busy_connections();
  });
  if (!transactions.empty()) request_cleanup(commits, is_finished);
}

void on_transaction_event(XactEvent event, void* /*argument*/) SERVER_STYLE {
  if (event == XACT_EVENT_PRE_COMMIT) {
    sessions().is_committing = true;
    pg::entry([] { prepare_all(sessions().transactions); });
  } else if (event == XACT_EVENT_PRE_PREPARE && !sessions().transactions.empty()) {
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("cannot PREPARE a transaction that has changed a distributed table"),
            errhint("Use COMMIT, which is atomic across the nodes."));
  } else if (event != XACT_EVENT_PRE_PREPARE && event != XACT_EVENT_PARALLEL_PRE_COMMIT) {
    end_transaction(event == XACT_EVENT_COMMIT);
  }
}

void on_subtransaction_event(SubXactEvent event, SubTransactionId /*self*/,
                             SubTransactionId /*parent*/, void* /*argument*/) SERVER_STYLE {
  const int nesting = GetCurrentTransactionNestLevel();
  RemoteTransactions& transactions = sessions().transactions;
  if (event == SUBXACT_EVENT_COMMIT_SUB) {
    without_failing([&] {
      for (auto& [node, transaction] : transactions) transaction.commit_subtransaction(nesting);
    });
  } else if (event == SUBXACT_EVENT_ABORT_SUB) {
    const size_t before = transactions.size();
    without_failing([&] {
      for (auto entry = transactions.begin(); entry != transactions.end();) {
        const bool remains = entry->second.abort_subtransaction(nesting);
        entry = remains ? std::next(entry) : transactions.erase(entry);
      }
      drop_busy_connections();
    });
    if (transactions.size() < before) request_cleanup(false, true);
  }
}

void refuse_serializable() {
  if (!IsolationIsSerializable()) return;
  throw Error(sqlstate::kFeatureNotSupported,
              "distributed tables do not support the SERIALIZABLE isolation level")
      .with_hint("Use REPEATABLE READ, which gives one snapshot across all nodes.");
}

void refuse_where_writes_cannot_commit() SERVER_STYLE {
  constexpr const char* kAction = "a change to a node";
  PreventCommandDuringRecovery(kAction);
  PreventCommandIfReadOnly(kAction);
  PreventCommandIfParallelMode(kAction);
}

bool was_changed_in_this_transaction(const char* server) SERVER_STYLE {
  HeapTuple row = SearchSysCache1(FOREIGNSERVERNAME, CStringGetDatum(server));
  if (row == nullptr) return false;
  const bool is_own = TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetXmin(row->t_data));
  ReleaseSysCache(row);
  return is_own;
}

}  // namespace

void install_transactions() SERVER_STYLE {
  install_launcher();
  // Callbacks run newest first, so other parts can still write in theirs.
  RegisterXactCallback(on_transaction_event, nullptr);
  RegisterSubXactCallback(on_subtransaction_event, nullptr);
}

ConnectionPtr connection_for_read(NodeId node) {
  if (IsParallelWorker() && TransactionIdIsValid(GetTopTransactionIdIfAny())) {
    throw Error(sqlstate::kFeatureNotSupported,
                "a parallel worker cannot read a distributed table after its transaction wrote")
        .with_hint("Mark the function that reads the table PARALLEL RESTRICTED.");
  }
  RemoteTransaction* transaction = find_transaction(node);
  ConnectionPtr connection =
      transaction != nullptr ? transaction->connection() : usable_connection(node);
  check_versions(*connection);
  await_new_tables(node, *connection);
  if (transaction != nullptr) transaction->before_read();
  return connection;
}

WriteMoment WriteMoment::now() {
  return {pg::call(GetCurrentCommandId, true), GetCurrentTransactionNestLevel()};
}

ConnectionPtr connection_for_write(NodeId node) {
  pg::call(refuse_where_writes_cannot_commit);
  return connection_for_write(node, WriteMoment::now());
}

ConnectionPtr connection_for_write(NodeId node, const WriteMoment& moment) {
  refuse_serializable();
  if (sessions().is_committing) {
    throw Error(sqlstate::kInternalError, "cannot write to a node once the commit has begun");
  }
  if (RemoteTransaction* transaction = find_transaction(node)) {
    check_versions(*transaction->connection());
    transaction->before_write(moment);
    return transaction->connection();
  }
  ConnectionPtr connection = usable_connection(node);
  // An earlier attempt to add this node may be in doubt, where the resolver never looks.
  const std::string server = pg::server_name_on_proxy(connection->address().node);
  if (pg::call(was_changed_in_this_transaction, server.c_str())) resolve_now(*connection);
  sessions().transactions.try_emplace(node, connection, current_global_id(node), moment);
  return connection;
}

void abandon_read(const ConnectionPtr& connection, const pg::ReplyPtr& reply) {
  for (auto& [node, transaction] : sessions().transactions) {
    if (transaction.connection() != connection) continue;
    transaction.abandon_read(reply);
    return;
  }
  if (connection->is_running_alone(reply)) {
    pg::stop(*connection, reply);
  } else {
    pg::wait_until([&] { return reply->is_complete; }, pg::Clock::now() + kGrace);
  }
}

bool was_written(TableId table) { return sessions().written.contains(table); }

void note_written(TableId table) { sessions().written.insert(table); }

std::string encode_view(Snapshot snapshot) {
  refuse_serializable();
  return (IsMVCCSnapshot(snapshot) ? view_of(snapshot) : latest_view()).encode();
}

}  // namespace geoshard::proxy
