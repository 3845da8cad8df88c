#pragma once

// SQL on the proxy's own catalog, for the functions that manage tables and nodes.

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/reply.hpp"

namespace geoshard::proxy {

inline constexpr const char* kExtension = "geoshard";

/// Runs one statement as the extension's owner, so the caller checks privileges. It sees all that
/// is committed, at any isolation level. Parameters have the type text.
std::vector<pg::TextRow> run_sql(const std::string& sql, const pg::TextRow& parameters = {});

/// The first value of the first row, unless there is none or it is NULL.
std::optional<std::string> sql_value(const std::string& sql, const pg::TextRow& parameters = {});

inline Oid to_oid(const std::string& text) { return static_cast<Oid>(std::stoul(text)); }

std::string quoted_name(const std::string& name);
std::string qualified_name(Oid relation);
/// In double quotes, as messages have it.
std::string table_label(Oid relation);

/// To and from the text of a bytea.
std::string to_hex(std::string_view bytes);
std::string from_hex(std::string_view text);

}  // namespace geoshard::proxy
