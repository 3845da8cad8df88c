// distribute and replicate.

#include <iostream>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/text.hpp"
#include "cli/watch.hpp"

namespace geoshard::cli {
namespace {

/// While the proxy runs one of PostgreSQL's own commands, that has the session's progress.
constexpr const char* kDistributeProgress = R"(
    SELECT phase, rows_done AS done, rows_total AS total, 'row' AS unit
    FROM geoshard.distribute_progress WHERE pid = $1
    UNION ALL SELECT 'analyzing', sample_blks_scanned, nullif(sample_blks_total, 0), 'page'
    FROM pg_stat_progress_analyze WHERE pid = $1
    UNION ALL SELECT 'indexing', NULL, NULL, NULL FROM pg_stat_progress_create_index WHERE pid = $1)";

Step distribute_step(const Record& row) {
  if (row.is_null("total")) return {row.text("phase")};
  return {
      row.text("phase"), share_of(row.number("done"), row.number("total")),
      format_count(row.number("done")) + " of " + counted(row.integer("total"), row.text("unit"))};
}

std::optional<std::string> parameter_of(std::optional<int> number) {
  return number ? std::optional(std::to_string(*number)) : std::nullopt;
}

/// The table is the statement's first parameter.
Exit send_to_nodes(Database& proxy, const std::string& sql, const Parameters& parameters,
                   Format format) {
  // In a block, so that a command that dies, or fails to learn the result, has changed nothing.
  proxy.query("BEGIN");
  run_watched(proxy, sql, parameters, {kDistributeProgress, distribute_step});
  const Record table = proxy.row(R"(
      SELECT table_name::text AS table, kind, geom_column, method, weight, boundary, fragments,
             rows, bytes, (SELECT nullif(count(DISTINCT node), 0) FROM geoshard.global_index
                           WHERE table_name = $1::regclass) AS nodes
      FROM geoshard.tables WHERE table_name = $1::regclass)",
                                 {parameters.front()});
  proxy.query("COMMIT");

  if (format == Format::kJson) {
    print_json(table);
    return Exit::kSuccess;
  }
  std::cout << "Table " << printable(table.text("table")) << " is " << table.text("kind");
  if (!table.is_null("rows")) {  // which row security may hide from the owner too
    std::cout << ": " << counted(table.integer("rows"), "row") << " ("
              << format_bytes(table.number("bytes")) << ") in "
              << counted(table.integer("fragments"), "fragment") << " on "
              << counted(table.integer("nodes"), "node");
  }
  std::cout << ".\n";
  return Exit::kSuccess;
}

}  // namespace

Exit distribute(Database& proxy, const DistributeOptions& options, Format format) {
  Parameters parameters{options.table,
                        options.geom_column,
                        parameter_of(options.fragments),
                        options.weight,
                        options.method,
                        options.boundary,
                        options.colocate_with,
                        parameter_of(options.fill_factor)};
  for (size_t i = 0; i < 4; ++i) {
    auto& bound = parameters.emplace_back();
    if (!options.extent.empty()) bound = format_exact(options.extent.at(i));
  }
  return send_to_nodes(proxy, R"(
      SELECT geoshard.distribute($1, geom_column => $2, fragments => $3, weight => $4, method => $5,
                                 boundary => $6, colocate_with => $7, fill_factor => $8,
                                 extent => ST_MakeEnvelope($9, $10, $11, $12)))",
                       parameters, format);
}

Exit replicate(Database& proxy, const std::string& table, Format format) {
  return send_to_nodes(proxy, "SELECT geoshard.replicate($1)", {table}, format);
}

}  // namespace geoshard::cli
