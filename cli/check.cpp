#include <algorithm>
#include <iostream>
#include <set>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/terminal.hpp"
#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

constexpr const char* kNotDistributed = "55000";

bool is_node_down(const Record& problem) { return problem.text("problem") == "node down"; }

/// A table at a time, so that each is locked only while it is read.
Records find_problems(Database& proxy, const Records& tables, bool is_everything) {
  Records problems;
  std::set<std::string> down;
  ProgressBar bar;
  const auto gather = [&](const std::string& sql, const Parameters& parameters, const Step& step) {
    for (Record& problem : proxy.query(sql, parameters, [&] { bar.show(step); })) {
      if (is_node_down(problem) && !down.insert(problem.text("node")).second) continue;
      problems.push_back(std::move(problem));
    }
  };
  if (is_everything) {
    gather(
        "SELECT problem, node, NULL AS table, NULL AS fragment, detail FROM geoshard.check_nodes()",
        {}, {"checking", 0, "the nodes"});
  }
  for (size_t i = 0; i < tables.size(); ++i) {
    try {
      gather(R"(SELECT problem, node, $1::regclass::text AS table, fragment, detail
                FROM geoshard.check_table($1::regclass))",
             {tables[i].text("oid")},
             {"checking", static_cast<double>(i) / static_cast<double>(tables.size()),
              tables[i].text("name")});
    } catch (const Failure& failure) {
      const bool has_gone_meanwhile = is_everything && failure.sqlstate == kNotDistributed;
      if (!has_gone_meanwhile) throw;
    }
  }
  return problems;
}

}  // namespace

Exit check(Database& proxy, const std::vector<std::string>& names, Format format) {
  Records tables;
  if (names.empty()) {
    tables = proxy.query(
        "SELECT table_name::oid AS oid, table_name::text AS name FROM geoshard.tables ORDER BY 2");
  }
  for (const std::string& name : names) {
    tables.push_back(
        proxy.row("SELECT $1::regclass::oid AS oid, $1::regclass::text AS name", {name}));
  }

  const Records problems = find_problems(proxy, tables, names.empty());
  if (format == Format::kJson) {
    print_json({{{"tables_checked", int64_t{std::ssize(tables)}}}}, {{"problems", problems}});
  } else {
    if (!problems.empty()) {
      print_table(problems, {{"PROBLEM", "problem"},
                             {"NODE", "node"},
                             {"TABLE", "table"},
                             {"FRAGMENT", "fragment", format_count},
                             {"DETAIL", "detail"}});
      std::cout << '\n';
    }
    std::cout << "Checked " << (names.empty() ? "the nodes and " : "")
              << counted(std::ssize(tables), "table") << ", and found "
              << (problems.empty() ? "no problem" : counted(std::ssize(problems), "problem"))
              << ".\n";
  }
  if (problems.empty()) return Exit::kSuccess;
  return std::all_of(problems.begin(), problems.end(), is_node_down) ? Exit::kNodeDown
                                                                     : Exit::kDamage;
}

}  // namespace geoshard::cli
