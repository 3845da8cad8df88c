#include "cli/database.hpp"

#include <libpq-fe.h>
#include <unistd.h>

#include <future>
#include <pqxx/connection>
#include <pqxx/errorhandler>
#include <pqxx/nontransaction>
#include <pqxx/result>

#include "cli/interrupt.hpp"
#include "cli/terminal.hpp"

namespace geoshard::cli {
namespace {

enum BuiltInType : pqxx::oid {
  kBool = 16,
  kInt8 = 20,
  kInt2 = 21,
  kInt4 = 23,
  kFloat4 = 700,
  kFloat8 = 701,
};

Value value_of(const pqxx::field& field) {
  if (field.is_null()) return {};
  switch (field.type()) {
    case kBool:
      return field.as<bool>();
    case kInt2:
    case kInt4:
    case kInt8:
      return field.as<int64_t>();
    case kFloat4:
    case kFloat8:
      return std::strtod(field.c_str(), nullptr);
    default:
      return field.as<std::string>();
  }
}

Records records_of(const pqxx::result& result) {
  Records records;
  for (const auto& row : result) {
    Record& record = records.emplace_back();
    for (const auto& field : row) record.fields.emplace_back(field.name(), value_of(field));
  }
  return records;
}

Failure failure_of(const pqxx::failure& error, bool is_connected) {
  std::string message = error.what();
  if (constexpr std::string_view kSeverity = "ERROR:  "; message.starts_with(kSeverity)) {
    message.erase(0, kSeverity.size());
  }
  if (!is_connected) return Failure(message, Exit::kNoProxy);
  // libpqxx takes every error of class 08 for the loss of its own connection.
  if (dynamic_cast<const pqxx::broken_connection*>(&error) != nullptr) {
    return Failure(message, Exit::kNodeDown);
  }
  const auto* sql_error = dynamic_cast<const pqxx::sql_error*>(&error);
  return Failure(message, InterruptScope::is_interrupted() ? Exit::kInterrupted : Exit::kError,
                 sql_error != nullptr ? sql_error->sqlstate() : "");
}

struct NoticePrinter : pqxx::errorhandler {
  using errorhandler::errorhandler;

  bool operator()(const char* message) noexcept override {
    print_message(message);
    return true;
  }
};

std::string ask_for_password() {
  const char* typed = getpass("Password: ");
  return typed != nullptr ? typed : "";
}

Database log_in(const ConnectionOptions& options) {
  if (!options.always_prompts) {
    try {
      return Database(conninfo_of(options, ""));
    } catch (const Failure& failure) {
      const bool lacks_password = std::strstr(failure.what(), PQnoPasswordSupplied) != nullptr;
      if (!lacks_password || options.never_prompts) throw;
    }
  }
  return Database(conninfo_of(options, ask_for_password()));
}

}  // namespace

struct Database::Session {
  explicit Session(const std::string& conninfo) : connection(conninfo) {}

  pqxx::connection connection;
  NoticePrinter notices{connection};
};

Database::Database(std::string conninfo) : conninfo_(std::move(conninfo)) {
  try {
    session_ = std::make_unique<Session>(conninfo_);
  } catch (const pqxx::failure& error) {
    throw failure_of(error, false);
  }
}

Database::Database(Database&&) noexcept = default;
Database::~Database() = default;

Database Database::proxy(const ConnectionOptions& options) {
  Database database = log_in(options);
  const Record found = database.row(R"(
      SELECT current_database() AS name, EXISTS (SELECT FROM pg_extension WHERE extname = 'geoshard'))");
  if (!found.flag("exists")) {
    throw Failure(hinted("database \"" + found.text("name") + "\" lacks the extension geoshard",
                         "Connect to the proxy, and name its database with --dbname."),
                  Exit::kNoProxy);
  }
  // Last, so that the user's own path decides what a table's name means.
  database.query(R"(
      SELECT set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''),
                                                 extnamespace::regnamespace), false)
      FROM pg_extension WHERE extname = 'postgis')");
  return database;
}

int Database::backend_pid() const { return session_->connection.backendpid(); }

Records Database::query(const std::string& sql, const Parameters& parameters,
                        const std::function<void()>& meanwhile) {
  const InterruptScope interrupts;
  InterruptScope::check();
  std::vector<const char*> values;
  for (const auto& each : parameters) values.push_back(each ? each->c_str() : nullptr);
  pqxx::connection& connection = session_->connection;
  try {
    std::future<pqxx::result> answer = std::async(std::launch::async, [&] {
      return pqxx::nontransaction(connection)
          .exec_params(sql, pqxx::prepare::make_dynamic_params(values));
    });
    while (answer.wait_for(std::chrono::milliseconds(100)) != std::future_status::ready) {
      // Again each time, since a server ignores a cancel that overtakes the statement.
      if (InterruptScope::is_interrupted()) {
        connection.cancel_query();
      } else if (meanwhile) {
        meanwhile();
      }
    }
    return records_of(answer.get());
  } catch (const pqxx::failure& error) {
    throw failure_of(error, connection.is_open());
  }
}

}  // namespace geoshard::cli
