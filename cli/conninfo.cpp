#include "cli/conninfo.hpp"

#include <libpq-fe.h>

#include <memory>

#include "cli/failure.hpp"

namespace geoshard::cli {
namespace {

std::string conninfo_item(const std::string& keyword, const std::string& value) {
  if (!value.empty() && value.find_first_of(" \t\n\v\f\r'\\") == std::string::npos) {
    return keyword + "=" + value;
  }
  std::string item = keyword + "='";
  for (const char c : value) {
    if (c == '\'' || c == '\\') item += '\\';
    item += c;
  }
  return item + "'";
}

/// By libpq's own rule.
bool is_connection_string(const std::string& text) {
  return text.find('=') != std::string::npos || text.starts_with("postgresql://") ||
         text.starts_with("postgres://");
}

/// A URI too comes back as keywords, so that others can be added.
std::string as_keywords(const std::string& text) {
  char* error = nullptr;
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> parsed(
      PQconninfoParse(text.c_str(), &error), PQconninfoFree);
  const std::unique_ptr<char, decltype(&PQfreemem)> reason(error, PQfreemem);
  if (!parsed) {
    // libpq's message may quote any part of the string.
    const bool may_hold_password =
        text.find("pass") != std::string::npos || text.find('@') != std::string::npos;
    const std::string message = "the connection string is not valid";
    throw Failure(may_hold_password || !reason ? message : message + ": " + reason.get(),
                  Exit::kUsage);
  }
  std::string keywords;
  for (const PQconninfoOption* option = parsed.get(); option->keyword != nullptr; ++option) {
    if (option->val != nullptr) keywords += " " + conninfo_item(option->keyword, option->val);
  }
  return keywords;
}

}  // namespace

std::string format_conninfo(const std::vector<std::pair<std::string, std::string>>& values) {
  std::string conninfo;
  for (const auto& [keyword, value] : values) {
    if (!value.empty()) conninfo += (conninfo.empty() ? "" : " ") + conninfo_item(keyword, value);
  }
  return conninfo;
}

std::string conninfo_of(const ConnectionOptions& options, const std::string& password) {
  const bool is_string = is_connection_string(options.dbname);
  return format_conninfo({{"host", options.host},
                          {"port", options.port},
                          {"user", options.user},
                          {"password", password},
                          {"dbname", is_string ? "" : options.dbname}}) +
         (is_string ? as_keywords(options.dbname) : "") +
         " fallback_application_name=geoshard client_encoding=UTF8";
}

}  // namespace geoshard::cli
