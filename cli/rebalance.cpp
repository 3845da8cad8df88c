#include <iostream>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/text.hpp"
#include "cli/watch.hpp"

namespace geoshard::cli {
namespace {

Step rebalance_step(const Record& row) {
  std::string detail = "move " + std::to_string(row.integer("fragments_done") + 1) + " of " +
                       std::to_string(row.integer("fragments_total"));
  if (!row.is_null("source") && !row.is_null("target")) {
    detail += ", " + row.text("source") + " to " + row.text("target");
  }
  return {"moving", share_of(row.number("bytes_done"), row.number("bytes_total")),
          detail + ", " + row.text("phase")};
}

void print_plan(const Records& moves) {
  print_table(moves, {{"FRAGMENT", "fragment", format_count},
                      {"FROM", "source"},
                      {"TO", "target"},
                      {"SIZE", "bytes", format_bytes},
                      {"COLOCATED", "colocated_bytes", format_bytes},
                      {"SPLIT", "split"}});
  std::cout << '\n';
}

}  // namespace

Exit rebalance(Database& proxy, const RebalanceOptions& options, Format format) {
  const auto measure = [&] {
    return proxy.row("SELECT $1::regclass::text AS table, geoshard.skew($1::regclass, $2)",
                     {options.table, options.measure});
  };
  const Record before = measure();
  const Parameters arguments{options.table, format_exact(options.threshold), options.measure};
  Record result{{{"table", before.at("table")},
                 {"measure", options.measure},
                 {"threshold", options.threshold},
                 {"skew_before", before.at("skew")}}};
  const std::string subject =
      "The skew of " + printable(before.text("table")) + " in " + options.measure;
  const std::string old_skew = format_percent(before.number("skew"));

  if (options.is_dry_run) {
    const Records moves =
        proxy.query("SELECT * FROM geoshard.rebalance_plan($1, $2, $3)", arguments);
    if (format == Format::kJson) {
      print_json(result, {{"moves", moves}});
      return Exit::kSuccess;
    }
    if (!moves.empty()) print_plan(moves);
    std::cout << subject << " is " << old_skew << ". Rebalancing would make "
              << counted(std::ssize(moves), "move") << ".\n";
    return Exit::kSuccess;
  }

  run_watched(proxy, "CALL geoshard.rebalance($1, $2, $3)", arguments,
              {"SELECT * FROM geoshard.rebalance_progress WHERE pid = $1", rebalance_step});
  const Record after = measure();
  result.fields.emplace_back("skew_after", after.at("skew"));
  if (format == Format::kJson) {
    print_json(result);
  } else {
    std::cout << subject << " was " << old_skew << ", and is now "
              << format_percent(after.number("skew")) << ".\n";
  }
  return Exit::kSuccess;
}

}  // namespace geoshard::cli
