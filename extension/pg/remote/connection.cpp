#include "extension/pg/remote/connection.hpp"

#include <libpq-fe.h>
#include <poll.h>

#include <algorithm>
#include <numeric>

#include "extension/pg/bridge.hpp"
#include "extension/pg/settings.hpp"

extern "C" {
#include <storage/fd.h>
}

namespace geoshard::pg {
namespace {

/// Beyond this much unread data a stream is left in the socket, which makes the node wait.
constexpr size_t kReadAhead = size_t{1} << 20;
constexpr size_t kMostPrepared = 256;
constexpr size_t kLongestSqlInError = 1000;
/// It is how we stop a query whose rows are no longer wanted.
constexpr const char* kQueryCanceled = "57014";

using Result = std::unique_ptr<PGresult, decltype(&PQclear)>;

/// Never destroyed: connections may outlive any static object.
std::vector<Connection*>& registry() {
  static auto* connections = new std::vector<Connection*>;
  return *connections;
}

std::string trimmed(std::string text) {
  text.erase(text.find_last_not_of('\n') + 1);
  return text;
}

Error error_from(const PGresult* result, const std::string& node) {
  const auto field = [&](int code) {
    const char* value = PQresultErrorField(result, code);
    return std::string(value != nullptr ? value : "");
  };
  Error error(field(PG_DIAG_SQLSTATE), field(PG_DIAG_MESSAGE_PRIMARY));
  error.detail = field(PG_DIAG_MESSAGE_DETAIL);
  error.hint = field(PG_DIAG_MESSAGE_HINT);
  error.context = field(PG_DIAG_CONTEXT);
  error.context += (error.context.empty() ? "on node \"" : "\non node \"") + node + "\"";
  return error;
}

/// A query's values may come from rows that the user is not allowed to read.
std::string without_literals(std::string_view sql) {
  std::string shown;
  bool in_name = false;
  bool in_literal = false;
  for (const char c : sql) {
    in_name ^= c == '"' && !in_literal;
    const bool is_quote = c == '\'' && !in_name;
    in_literal ^= is_quote;
    if (is_quote && !shown.ends_with('?')) shown += '?';
    if (!is_quote && !in_literal) shown += c;
  }
  return shown;
}

/// An error of libpq's own, or one after which the node hangs up.
bool ends_connection(const PGresult* result) {
  const char* severity = PQresultErrorField(result, PG_DIAG_SEVERITY_NONLOCALIZED);
  return severity == nullptr || std::string_view(severity) != "ERROR";
}

Error node_error(const char* code, const char* what, const std::string& node, std::string detail) {
  return Error(code, what + (" node \"" + node + "\""))
      .with_detail(trimmed(std::move(detail)))
      .with_hint("Check that the node is running and can be reached from this server.");
}

struct ParameterArrays {
  explicit ParameterArrays(const std::vector<Parameter>& parameters) {
    for (const Parameter& parameter : parameters) {
      types.push_back(parameter.is_bytea ? BYTEAOID : InvalidOid);
      values.push_back(parameter.value ? parameter.value->c_str() : nullptr);
      lengths.push_back(parameter.value ? static_cast<int>(parameter.value->size()) : 0);
      formats.push_back(parameter.is_bytea ? 1 : 0);
    }
  }

  std::vector<Oid> types;
  std::vector<const char*> values;
  std::vector<int> lengths;
  std::vector<int> formats;
};

}  // namespace

std::chrono::milliseconds node_timeout() {
  return std::chrono::milliseconds(shared_settings().node_timeout_ms);
}

const std::vector<Connection*>& Connection::all() { return registry(); }

Connection::Connection(NodeAddress address, Traffic& traffic)
    : address_(std::move(address)), traffic_(traffic) {
  registry().reserve(registry().size() + 1);
  start();
  registry().push_back(this);
}

Connection::~Connection() {
  close();
  std::erase(registry(), this);
}

void Connection::start() {
  const auto options = with_session_options(address_.options, address_.is_read_only);
  std::vector<const char*> keywords;
  std::vector<const char*> values;
  for (const auto& [keyword, value] : options) {
    keywords.push_back(keyword.c_str());
    values.push_back(value.c_str());
  }
  keywords.push_back(nullptr);
  values.push_back(nullptr);

  if (!call(AcquireExternalFD)) {
    throw Error(sqlstate::kInsufficientResources,
                "too many files are open to connect to node \"" + address_.node + "\"")
        .with_hint("Raise max_files_per_process.");
  }
  connection_ = PQconnectStartParams(keywords.data(), values.data(), 0);
  if (connection_ == nullptr) {
    ReleaseExternalFD();
    throw std::bad_alloc();
  }
  if (PQstatus(connection_) == CONNECTION_BAD) {
    fail_with_libpq_message(sqlstate::kUnableToConnect, "could not connect to");
    return;
  }
  const auto keep_notice = [](void* argument, const PGresult* notice) noexcept {
    auto* self = static_cast<Connection*>(argument);
    const char* severity = PQresultErrorField(notice, PG_DIAG_SEVERITY_NONLOCALIZED);
    const std::string_view name = severity != nullptr ? severity : "";
    if (name != "NOTICE" && name != "WARNING") return;
    try {
      self->notices_.emplace_back(name == "NOTICE" ? NOTICE : WARNING,
                                  error_from(notice, self->address_.node));
    } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): a notice can be spared
    }
  };
  PQsetNoticeReceiver(connection_, keep_notice, this);
}

void Connection::continue_connecting() {
  const PostgresPollingStatusType status = PQconnectPoll(connection_);
  connect_wants_read_ = status == PGRES_POLLING_READING;
  if (status == PGRES_POLLING_FAILED) {
    fail_with_libpq_message(sqlstate::kUnableToConnect, "could not connect to");
  }
  if (status != PGRES_POLLING_OK) return;
  if (address_.requires_password && PQconnectionUsedPassword(connection_) == 0) {
    fail(Error(sqlstate::kPasswordRequired,
               "node \"" + address_.node + "\" did not ask for a password")
             .with_detail("A role that is not a superuser must authenticate by password.")
             .with_hint("Use scram-sha-256 for this connection in the node's pg_hba.conf."));
    return;
  }
  const char* report = PQparameterStatus(connection_, kInstalledVersionsSetting);
  versions_ = Versions::decode(report != nullptr ? report : "");
  if (const auto fault = version_fault(address_.node, versions_);
      fault && !address_.accepts_any_version) {
    fail(*fault);
    return;
  }
  ++traffic_.connections;
  PQsetnonblocking(connection_, 1);
  PQenterPipelineMode(connection_);
  state_ = State::kEstablished;
  for (Unsent& waiting : std::exchange(unsent_, {})) {
    if (is_established()) transmit(*waiting.group, std::move(waiting.statement));
  }
}

ReplyPtr Connection::send(std::vector<Statement> group) {
  ReplyPtr reply = begin_group();
  for (Statement& statement : group) add(std::move(statement));
  end_group();
  return reply;
}

ReplyPtr Connection::send(Statement statement) {
  ReplyPtr reply = begin_group();
  add(std::move(statement));
  end_group();
  return reply;
}

ReplyPtr Connection::begin_group() {
  // Ending the unfinished group would commit half of it.
  if (has_open_group()) close();
  auto reply = std::make_shared<Reply>();
  reply->group = groups_sent_ + 1;
  if (failure_) {
    reply->error = failure_;
    reply->is_complete = true;
    return reply;
  }
  if (groups_.empty() && is_established()) hear();
  groups_.push_back({.reply = reply});
  ++groups_sent_;
  return reply;
}

void Connection::add(Statement statement) {
  if (!failure_) transmit(groups_.back(), std::move(statement));
}

void Connection::end_group() {
  if (failure_) return;
  groups_.back().is_open = false;
  if (groups_.size() == 1 && is_established()) hear();  // until now the node waited for us
  transmit(groups_.back(), std::nullopt);
}

void Connection::transmit(Group& group, std::optional<Statement> statement) {
  if (!is_established()) {
    unsent_.push_back({&group, std::move(statement)});
    return;
  }
  int sent = 0;
  if (statement) {
    const ParameterArrays in(statement->parameters);
    const int count = static_cast<int>(in.values.size());
    const int format = statement->streams ? 1 : 0;
    sent = statement->prepare
               ? PQsendQueryPrepared(connection_, prepared_name(group, *statement).c_str(), count,
                                     in.values.data(), in.lengths.data(), in.formats.data(), format)
               : PQsendQueryParams(connection_, statement->sql.c_str(), count, in.types.data(),
                                   in.values.data(), in.lengths.data(), in.formats.data(), format);
    if (statement->streams) ++traffic_.queries;
    traffic_.bytes_sent += std::accumulate(in.lengths.begin(), in.lengths.end(),
                                           statement->prepare ? 0 : statement->sql.size());
    group.commands.push_back({statement->streams ? Command::Kind::kStream : Command::Kind::kRows,
                              std::move(statement->sql)});
    must_flush_ = true;
  } else {
    sent = PQpipelineSync(connection_);
    group.commands.push_back({Command::Kind::kSync});
  }
  if (sent == 0) {
    fail_with_libpq_message(sqlstate::kConnectionFailure, "lost the connection to");
  } else if (!statement) {
    flush();
  }
}

const std::string& Connection::prepared_name(Group& group, const Statement& statement) {
  if (prepared_.size() >= kMostPrepared && !prepared_.contains(statement.sql)) {
    prepared_.clear();
    PQsendQueryParams(connection_, "DEALLOCATE ALL", 0, nullptr, nullptr, nullptr, nullptr, 0);
    group.commands.push_back({Command::Kind::kRows});
  }
  const auto [entry, is_new] = prepared_.try_emplace(statement.sql);
  if (is_new) {
    entry->second = "geoshard_" + std::to_string(++prepared_so_far_);
    const ParameterArrays in(statement.parameters);
    PQsendPrepare(connection_, entry->second.c_str(), statement.sql.c_str(),
                  static_cast<int>(in.types.size()), in.types.data());
    group.commands.push_back({Command::Kind::kPrepare, statement.sql});
  }
  return entry->second;
}

void Connection::flush() {
  const int status = PQflush(connection_);
  must_flush_ = status > 0;
  if (status < 0) fail_with_libpq_message(sqlstate::kConnectionFailure, "lost the connection to");
}

bool Connection::holds_back() const {
  if (groups_.size() != 1 || must_flush_) return false;
  const ReplyPtr reply = groups_.front().reply.lock();
  return reply && reply->batches.bytes() >= kReadAhead;
}

std::optional<Connection::Interest> Connection::interest() const {
  if (state_ == State::kConnecting) {
    return Interest{PQsocket(connection_), connect_wants_read_, !connect_wants_read_,
                    last_heard_ + node_timeout() / (is_helper_ ? 2 : 1)};
  }
  if (groups_.empty() || holds_back()) return std::nullopt;
  const bool expects_answer = !helper_ && (must_flush_ || !groups_.front().is_open);
  const auto wake_at = (is_suspect_ ? helper_asked_ : last_heard_) + node_timeout() / 2;
  return Interest{PQsocket(connection_), true, must_flush_,
                  expects_answer ? wake_at : Clock::time_point::max()};
}

void Connection::advance(bool socket_is_ready) {
  if (socket_is_ready) hear();
  if (socket_is_ready && state_ == State::kConnecting) {
    continue_connecting();
  } else if (socket_is_ready && is_established()) {
    if (must_flush_) flush();
    if (is_established()) receive();
  }
  watch_silence();
}

void Connection::receive() {
  const bool is_open = PQconsumeInput(connection_) != 0;
  while (is_established() && !groups_.empty() && !groups_.front().commands.empty()) {
    Group& group = groups_.front();
    Command& command = group.commands.front();
    if (!std::exchange(command.has_begun, true) && command.kind == Command::Kind::kStream) {
      PQsetSingleRowMode(connection_);
    }
    if (PQisBusy(connection_) != 0) break;
    const Result result(PQgetResult(connection_), PQclear);
    if (!result) {
      group.commands.pop_front();
      continue;
    }
    try {
      take_result(group, result.get());
    } catch (...) {
      close();  // a lost result must not pass for a shorter answer
      throw;
    }
  }
  if (!is_open && is_established()) {
    fail_with_libpq_message(sqlstate::kConnectionFailure, "lost the connection to");
  }
}

void Connection::take_result(Group& group, const PGresult* result) {
  const ReplyPtr reply = group.reply.lock();
  const Command& command = group.commands.front();
  const ExecStatusType status = PQresultStatus(result);
  if (status == PGRES_PIPELINE_SYNC) {
    if (reply) reply->is_complete = true;
    groups_.pop_front();
  } else if (status == PGRES_FATAL_ERROR && ends_connection(result)) {
    const char* message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    fail(node_error(sqlstate::kConnectionFailure, "lost the connection to", address_.node,
                    message != nullptr ? message : PQresultErrorMessage(result)));
  } else if (status == PGRES_FATAL_ERROR || status == PGRES_PIPELINE_ABORTED) {
    take_error(group, result);
  } else if (reply && command.kind == Command::Kind::kStream) {
    for (int row = 0; row < PQntuples(result); ++row) {
      traffic_.bytes_received += PQgetlength(result, row, 0);
      reply->batches.push(std::string(PQgetvalue(result, row, 0), PQgetlength(result, row, 0)));
    }
  } else if (reply) {
    for (int row = 0; row < PQntuples(result); ++row) {
      TextRow& values = reply->rows.emplace_back(PQnfields(result));
      for (int column = 0; column < PQnfields(result); ++column) {
        traffic_.bytes_received += PQgetlength(result, row, column);
        if (PQgetisnull(result, row, column) == 0) values[column] = PQgetvalue(result, row, column);
      }
    }
  }
}

void Connection::take_error(Group& group, const PGresult* result) {
  const Command& command = group.commands.front();
  if (command.kind == Command::Kind::kPrepare) prepared_.erase(command.sql);
  if (PQresultStatus(result) == PGRES_PIPELINE_ABORTED) return;

  Error error = error_from(result, address_.node);
  // Only queries: a command may hold a password.
  if (command.kind == Command::Kind::kStream && command.sql.size() <= kLongestSqlInError) {
    error.context += ": " + without_literals(command.sql);
  }
  const bool is_consequence = error.code == sqlstate::kInFailedSqlTransaction;
  if (!last_error_ || !is_consequence) last_error_ = error;
  if (!is_consequence && error.code != kQueryCanceled) ++traffic_.errors;
  if (const ReplyPtr reply = group.reply.lock()) reply->error = last_error_;
}

void Connection::hear() {
  last_heard_ = Clock::now();
  is_suspect_ = false;
  if (!is_cancelling_) helper_.reset();
}

/// A long query is as quiet as a frozen node or a lost connection, so after half the timeout we ask
/// after our backend. If it is not at work, its answer has the other half in which to arrive.
void Connection::watch_silence() {
  if (helper_ && helper_reply_->is_complete) take_helper_reply();
  const auto waiting = interest();
  if (!waiting || Clock::now() < waiting->wake_at) return;
  if (is_established() && !is_helper_ && !is_suspect_) {
    ask_helper("geoshard_node.is_working");
    return;
  }
  fail(node_error(is_established() ? sqlstate::kConnectionFailure : sqlstate::kUnableToConnect,
                  "no answer from", address_.node,
                  "It was silent for " + std::to_string(node_timeout().count()) +
                      " ms, the limit that geoshard.node_timeout sets."));
}

void Connection::take_helper_reply() {
  const std::unique_ptr<Connection> helper = std::move(helper_);
  const Reply& reply = *helper_reply_;
  if (std::exchange(is_cancelling_, false)) {
    // A cancel that may yet arrive could hit any later statement.
    if (helper->failure() != nullptr && groups_.empty()) close();
    return;
  }
  // We were not waiting meanwhile, so the helper may have failed of neglect. Ask again.
  if (Clock::now() - helper_asked_ > node_timeout() * 2) return;

  if (const Error* failure = helper->failure()) {
    // libpq passes on a server's refusal, as of a full one, only as "SEVERITY:  message".
    is_suspect_ = failure->detail.find(":  ") == std::string::npos;
  } else {
    is_suspect_ = !reply.error && reply.rows.at(0).at(0) == "f";
  }
  if (!is_suspect_) hear();
}

void Connection::ask_helper(const char* function) {
  helper_ = std::make_unique<Connection>(address_);
  helper_->is_helper_ = true;
  helper_asked_ = Clock::now();
  helper_reply_ = helper_->send(Statement{std::string("SELECT ") + function + "($1)",
                                          {Parameter::number(PQbackendPID(connection_))}});
}

/// libpq's own cancel request blocks, without limit if the node is frozen.
void Connection::cancel() {
  // A node that is silent must get the chance to be found out.
  const bool is_overdue = Clock::now() - last_heard_ >= node_timeout() / 2;
  if (!is_established() || helper_ || groups_.empty() || is_overdue) return;
  ask_helper("pg_cancel_backend");
  is_cancelling_ = true;
}

void Connection::fail_with_libpq_message(const char* code, const char* what) {
  fail(node_error(code, what, address_.node, PQerrorMessage(connection_)));
}

void Connection::discard_after(uint64_t group, const Error& error) {
  for (Group& pending : groups_) {
    const ReplyPtr reply = pending.reply.lock();
    if (!reply || reply->group <= group) continue;
    if (!reply->error) reply->error = error;
    reply->is_complete = true;
    pending.reply.reset();
  }
}

void Connection::fail(const Error& error) noexcept {
  // A node that hangs up on an idle connection has failed nobody.
  if (state_ == State::kConnecting || !groups_.empty()) ++traffic_.errors;
  shut(error);
}

void Connection::shut(const Error& error) noexcept {
  if (state_ == State::kBroken) return;
  state_ = State::kBroken;
  PQfinish(std::exchange(connection_, nullptr));
  ReleaseExternalFD();
  failure_ = error;
  discard_after(0, error);
  groups_.clear();
  unsent_.clear();
  must_flush_ = is_cancelling_ = false;
  helper_.reset();
}

void Connection::close() noexcept {
  shut(node_error(sqlstate::kConnectionFailure, "lost the connection to", address_.node,
                  "It was closed after an earlier failure."));
}

bool Connection::is_in_transaction() const {
  return is_established() && PQtransactionStatus(connection_) != PQTRANS_IDLE;
}

bool Connection::is_running_alone(const ReplyPtr& reply) const {
  return groups_.size() == 1 && groups_.front().reply.lock() == reply;
}

bool Connection::has_abandoned_work() const {
  return std::any_of(groups_.begin(), groups_.end(),
                     [](const Group& group) { return group.reply.expired(); });
}

bool Connection::is_usable() {
  if (is_established() && groups_.empty()) {
    pollfd socket{.fd = PQsocket(connection_), .events = POLLIN};
    while (is_established() && poll(&socket, 1, 0) > 0) receive();
  }
  return !failure_;
}

void Connection::report_notices() {
  if (notices_.empty()) return;
  for (const auto& entry : std::exchange(notices_, {})) {
    const Error& notice = entry.second;
    call([&] {
      ereport(entry.first, errmsg_internal("%s", notice.message.c_str()),
              notice.detail.empty() ? 0 : errdetail_internal("%s", notice.detail.c_str()),
              notice.hint.empty() ? 0 : errhint("%s", notice.hint.c_str()));
    });
  }
}

}  // namespace geoshard::pg
