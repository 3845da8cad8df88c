#include <algorithm>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

std::string format_milliseconds(double time) { return format_fixed(time, 1) + " ms"; }

void print_status(const Records& nodes, const Records& tables, const Records& in_doubt) {
  if (nodes.empty()) {
    std::cout << "There are no nodes. Add some with geoshard.add_node.\n";
    return;
  }
  print_table(nodes, {{"NODE", "node"},
                      {"HOST", "host"},
                      {"PORT", "port"},
                      {"UP", "is_up"},
                      {"VERSION", "version"},
                      {"LATENCY", "latency_ms", format_milliseconds},
                      {"FRAGMENTS", "fragments", format_count},
                      {"SIZE", "bytes", format_bytes}});
  for (const Record& node : nodes) {
    if (node.is_null("problem")) continue;
    std::cout << '\n' << printable_lines(node.text("node") + ": " + node.text("problem"));
  }

  std::cout << (tables.empty() ? "\nNo table is distributed.\n" : "\n");
  if (!tables.empty()) {
    print_table(tables, {{"TABLE", "table"},
                         {"KIND", "kind"},
                         {"FRAGMENTS", "fragments", format_count},
                         {"ROWS", "rows", format_count},
                         {"SIZE", "bytes", format_bytes},
                         {"SIZE SKEW", "bytes_skew", format_percent},
                         {"LOAD SKEW", "load_skew", format_percent}});
  }

  std::cout << (in_doubt.empty() ? "\nNo transaction is in doubt.\n" : "\n");
  if (!in_doubt.empty()) {
    print_table(
        in_doubt,
        {{"IN DOUBT", "gid"}, {"NODE", "node"}, {"PREPARED", "prepared"}, {"OUTCOME", "outcome"}});
  }
}

}  // namespace

Exit status(Database& proxy, Format format) {
  if (!proxy.row("SELECT has_table_privilege('geoshard.node_health', 'SELECT') AS may")
           .flag("may")) {
    throw Failure(hinted("permission denied to ask for the nodes' health",
                         "Connect as a superuser or a member of pg_monitor."),
                  Exit::kError, "42501");
  }
  const Records nodes = proxy.query(R"(
      SELECT node, host, port, dbname, is_up, problem, version, latency_ms, fragments, bytes
      FROM geoshard.node_health JOIN geoshard.nodes ON name = node ORDER BY length(node), node)");
  // Sizes are NULL for a table that the user may not read.
  const Records tables = proxy.query(R"(
      SELECT table_name::text AS table, kind, fragments, rows, bytes,
             CASE WHEN has_skew THEN geoshard.skew(table_name, 'bytes') END AS bytes_skew,
             CASE WHEN has_skew THEN geoshard.skew(table_name, 'load') END AS load_skew
      FROM geoshard.tables, LATERAL (SELECT kind = 'distributed' AND rows IS NOT NULL) s (has_skew)
      ORDER BY 1)");
  proxy.query("SET client_min_messages = error");  // a node that is down has been named already
  const Records in_doubt = proxy.query(R"(
      SELECT node, gid, to_json(prepared) #>> '{}' AS prepared, outcome
      FROM geoshard.in_doubt_transactions t ORDER BY t.prepared)");

  if (format == Format::kJson) {
    print_json({}, {{"nodes", nodes}, {"tables", tables}, {"in_doubt_transactions", in_doubt}});
  } else {
    print_status(nodes, tables, in_doubt);
  }
  const auto is_well = [](const Record& node) { return node.is_null("problem"); };
  return std::all_of(nodes.begin(), nodes.end(), is_well) ? Exit::kSuccess : Exit::kNodeDown;
}

}  // namespace geoshard::cli
