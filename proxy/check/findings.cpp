#include "proxy/check/findings.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"
#include "proxy/rebalance/stages.hpp"

namespace geoshard::proxy {

Findings::Findings(FunctionCallInfo fcinfo)
    : result_(fcinfo), snapshot_(take_snapshot()), nodes_(read_nodes(snapshot_)) {}

const std::string& Findings::name_of(NodeId node) const {
  return std::ranges::find(nodes_, node, &Member::id)->name;
}

Question Findings::ask(const Place& place, const std::vector<std::string>& columns,
                       const std::string& source) const {
  pg::check_for_interrupts();
  std::string query;
  for (const std::string& column : columns) {
    query += (query.empty() ? "SELECT (" : ", (") + column + ")::text";
  }
  return {place, columns.size(), NodeStream::open(place.node, query + " " + source, snapshot_)};
}

std::optional<std::vector<pg::TextRow>> Findings::answer(const Question& question) {
  std::vector<pg::TextRow> rows;
  try {
    FragmentReader({question.stream}, std::vector<Oid>(question.columns, TEXTOID))
        .for_each([&](const Datum* values, const bool* nulls) {
          pg::TextRow& row = rows.emplace_back(question.columns);
          for (size_t i = 0; i < row.size(); ++i) {
            if (!nulls[i]) row[i] = pg::varlena_bytes(values[i]);
          }
        });
  } catch (const Error& error) {
    report_failure(question.place, error);
    return std::nullopt;
  }
  return rows;
}

/// Other errors, such as a timeout or a full disk, say nothing of what the node holds.
void Findings::report_failure(const Place& place, const Error& error) {
  const auto is_any_of = [&](std::initializer_list<const char*> prefixes) {
    return std::ranges::any_of(prefixes, [&](auto each) { return error.code.starts_with(each); });
  };
  const std::string reason = one_line(error);
  if (is_any_of({"08", "57P"})) {
    if (down_.insert(place.node).second) report("node down", {place.node}, reason);
  } else if (is_any_of({"22", "3F", "42", "58", "XX"})) {
    report(place.fragment ? "unreadable fragment" : "unreadable catalog", place, reason);
  } else {
    throw error;
  }
}

void Findings::report(const char* problem, const Place& place, const std::string& detail) {
  pg::TextRow row{problem, name_of(place.node), detail};
  if (place.fragment) row.emplace_back(std::to_string(*place.fragment));
  result_.add(row);
}

void Findings::finish() { release_snapshot(snapshot_); }

}  // namespace geoshard::proxy
