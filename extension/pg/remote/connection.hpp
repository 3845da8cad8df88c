#pragma once

#include <chrono>
#include <deque>
#include <memory>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

#include "extension/pg/remote/reply.hpp"
#include "extension/pg/remote/session_options.hpp"
#include "extension/pg/remote/traffic.hpp"
#include "extension/pg/remote/versions.hpp"

struct pg_conn;
struct pg_result;

namespace geoshard::pg {

using Clock = std::chrono::steady_clock;

struct NodeAddress {
  std::string node;  // its name: all that an error may tell of it
  ConnectionOptions options;
  /// Refuse the connection unless the node asked for a password, so that a role without
  /// privileges cannot borrow this server's own identity.
  bool requires_password = false;
  /// The default for the session's transactions.
  bool is_read_only = false;
  /// Otherwise the connection fails, before it sends anything, if the node has a version_fault.
  bool accepts_any_version = false;

  friend bool operator==(const NodeAddress&, const NodeAddress&) = default;
};

/// A libpq connection to a node, in pipeline mode. Nothing here blocks, and a failure of the node
/// is recorded in the replies, not thrown: wait.hpp drives all of a backend's connections at once.
///
/// Statements are sent in groups. Outside a transaction block a group is one transaction. Groups
/// run in order; a stream that is in a later group's way is spooled.
class Connection {
 public:
  /// Starts to connect. Statements may be sent at once.
  explicit Connection(NodeAddress address, Traffic& traffic = uncounted);
  ~Connection();
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  ReplyPtr send(std::vector<Statement> group);
  ReplyPtr send(Statement statement);

  /// The same in steps, for a group too large for memory: call pg::flush between the statements.
  /// Anything else sent before end_group() breaks the connection.
  ReplyPtr begin_group();
  void add(Statement statement);
  void end_group();

  /// Asks the node to stop the statement that it is running, which then fails with 57014.
  void cancel();
  /// Fails the outstanding replies of the groups after this one, and drops what arrives for them.
  void discard_after(uint64_t group, const Error& error);
  /// Closes the socket and fails every outstanding reply.
  void close() noexcept;

  [[nodiscard]] const NodeAddress& address() const { return address_; }
  [[nodiscard]] Traffic& traffic() const { return traffic_; }
  /// The node's, once the connection is established.
  [[nodiscard]] const Versions& versions() const { return versions_; }
  [[nodiscard]] bool is_established() const { return state_ == State::kEstablished; }
  [[nodiscard]] bool is_idle() const { return groups_.empty() && !helper_; }
  [[nodiscard]] bool has_unsent_data() const { return !unsent_.empty() || must_flush_; }
  [[nodiscard]] bool has_open_group() const { return !groups_.empty() && groups_.back().is_open; }
  [[nodiscard]] uint64_t groups_sent() const { return groups_sent_; }
  [[nodiscard]] uint64_t groups_completed() const { return groups_sent_ - groups_.size(); }
  /// Whether the node was in a transaction block after the last completed group.
  [[nodiscard]] bool is_in_transaction() const;
  [[nodiscard]] bool is_running_alone(const ReplyPtr& reply) const;
  [[nodiscard]] bool has_helper() const { return helper_ != nullptr; }
  /// Whether a statement is outstanding whose reply nobody holds any longer.
  [[nodiscard]] bool has_abandoned_work() const;
  /// Why it is broken, or null.
  [[nodiscard]] const Error* failure() const { return failure_ ? &*failure_ : nullptr; }
  /// Also notices a node that hung up while the connection was idle.
  bool is_usable();

  // For wait.cpp.
  struct Interest {
    int socket;
    bool reads;
    bool writes;
    Clock::time_point wake_at;
  };
  static const std::vector<Connection*>& all();
  [[nodiscard]] uint64_t serial() const { return serial_; }
  [[nodiscard]] std::optional<Interest> interest() const;
  void advance(bool socket_is_ready);
  void report_notices();

 private:
  enum class State : uint8_t { kConnecting, kEstablished, kBroken };

  struct Command {
    enum class Kind : uint8_t { kPrepare, kRows, kStream, kSync };
    Kind kind;
    std::string sql;
    bool has_begun = false;
  };

  struct Group {
    std::weak_ptr<Reply> reply;
    std::deque<Command> commands;
    bool is_open = true;
  };

  /// What waits for the connection to be established; no statement stands for a group's end.
  struct Unsent {
    Group* group;
    std::optional<Statement> statement;
  };

  void start();
  void continue_connecting();
  void transmit(Group& group, std::optional<Statement> statement);
  const std::string& prepared_name(Group& group, const Statement& statement);
  void flush();
  void receive();
  void take_result(Group& group, const pg_result* result);
  void take_error(Group& group, const pg_result* result);
  void hear();
  void watch_silence();
  void take_helper_reply();
  void ask_helper(const char* function);
  void shut(const Error& error) noexcept;
  void fail(const Error& error) noexcept;
  void fail_with_libpq_message(const char* code, const char* what);
  [[nodiscard]] bool holds_back() const;

  static inline uint64_t created_so_far = 0;
  static inline Traffic uncounted;

  uint64_t serial_ = ++created_so_far;
  NodeAddress address_;
  Traffic& traffic_;
  Versions versions_;
  pg_conn* connection_ = nullptr;
  State state_ = State::kConnecting;
  bool connect_wants_read_ = false;
  bool must_flush_ = false;
  std::optional<Error> failure_;
  /// What aborted the node's transaction block, perhaps in a reply that nobody looked at.
  std::optional<Error> last_error_;
  uint64_t groups_sent_ = 0;
  std::deque<Group> groups_;
  std::vector<Unsent> unsent_;
  std::unordered_map<std::string, std::string> prepared_;  // names by text
  uint64_t prepared_so_far_ = 0;
  std::vector<std::pair<int, Error>> notices_;  // with their levels

  /// A second connection, which cancels a statement or finds out whether a quiet node is alive.
  std::unique_ptr<Connection> helper_;
  ReplyPtr helper_reply_;
  Clock::time_point helper_asked_;
  bool is_helper_ = false;
  bool is_cancelling_ = false;
  /// The helper found no backend at work on our statement.
  bool is_suspect_ = false;
  Clock::time_point last_heard_ = Clock::now();
};

/// geoshard.node_timeout: how long a node may take to accept a connection, or to show life.
std::chrono::milliseconds node_timeout();

}  // namespace geoshard::pg
