// The command line. No other file sees CLI11, which is slow to compile.

#include <CLI/CLI.hpp>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/terminal.hpp"

namespace geoshard::cli {
namespace {

constexpr const char* kFooter = R"(Run "geoshard SUBCOMMAND --help" for the options of each.

Exit status:
  0    success                 3  cannot connect to a proxy
  1    an error                4  a node is down
  2    a wrong command line    5  check found damage
  130  interrupted)";

class CommandLine {
 public:
  CommandLine() {
    app_.set_help_flag("-?,--help", "Show this help");  // -h is the host, as in psql
    app_.set_version_flag("-V,--version", "geoshard " GEOSHARD_VERSION, "Show the version");
    app_.require_subcommand(0, 1);
    app_.get_formatter()->column_width(32);
    add_json_flag(app_);
    add_connection_options(app_);
    add_start();
    add_stop();
    add_status();
    add_distribute();
    add_rebalance();
    add_check();
    add_map();
    app_.footer(kFooter);
  }

  Exit run(int count, char** arguments) {
    try {
      app_.parse(count, arguments);
    } catch (const CLI::Success& request) {
      app_.exit(request);
      return Exit::kSuccess;
    } catch (const CLI::ParseError& error) {
      is_json_ |= std::count(arguments, arguments + count, std::string_view("--json")) > 0;
      throw Failure(hinted(error.what(), "Try --help."), Exit::kUsage);
    }
    if (action_) return action_();
    std::cerr << app_.help();
    return Exit::kUsage;
  }

  [[nodiscard]] Format format() const { return is_json_ ? Format::kJson : Format::kText; }

 private:
  static constexpr const char* kConnection = "Connection (also by PG* variables, as in psql)";

  void add_json_flag(CLI::App& command) {
    command.add_flag("--json", is_json_, "Print the result as JSON");
  }

  void add_connection_options(CLI::App& command) {
    const auto add = [&](const char* names, std::string& value, const char* type,
                         const char* help) {
      command.add_option(names, value, help)->type_name(type)->group(kConnection);
    };
    add("-h,--host", connection_.host, "HOST", "The proxy's host or socket directory");
    add("-p,--port", connection_.port, "PORT", "The proxy's port");
    add("-U,--username", connection_.user, "NAME", "The role to connect as");
    add("-d,--dbname", connection_.dbname, "NAME", "A database, connection string or URI");
    command.add_flag("-w,--no-password", connection_.never_prompts, "Never ask for a password")
        ->group(kConnection);
    command.add_flag("-W,--password", connection_.always_prompts, "Ask for a password at once")
        ->group(kConnection);
  }

  CLI::App& add_command(const char* name, const char* summary, const std::function<Exit()>& run) {
    CLI::App& command = *app_.add_subcommand(name, summary);
    command.callback([this, run] { action_ = run; });
    add_json_flag(command);
    return command;
  }

  CLI::App& add_proxy_command(const char* name, const char* summary,
                              const std::function<Exit(Database&)>& run) {
    CLI::App& command = add_command(name, summary, [this, run] {
      Database proxy = Database::proxy(connection_);
      return run(proxy);
    });
    add_connection_options(command);
    return command;
  }

  CLI::App& add_local_command(const char* name, const char* summary, std::string& directory,
                              const std::function<Exit()>& run) {
    CLI::App& command = add_command(name, summary, run);
    command
        .add_option("-D,--directory", directory,
                    "Where the cluster is kept (default: ~/.local/share/geoshard;\n"
                    "for root, /var/lib/geoshard)")
        ->type_name("DIR")
        // Lest a script's unset variable stand for the default.
        ->check([](const std::string& path) { return path.empty() ? "must not be empty" : ""; });
    for (CLI::Option* option : app_.get_options()) {
      if (option->get_group() == kConnection) command.excludes(option);
    }
    return command;
  }

  static void add_table(CLI::App& command, std::string& table) {
    command.add_option("table", table, "A table's name, as in SQL")->type_name("")->required();
  }

  static void add_measure(CLI::App& command, std::string& measure, const std::string& help) {
    command.add_option("--measure", measure, help + " (default: " + measure + ")")
        ->type_name("bytes|load|rows")
        ->check(CLI::IsMember({"bytes", "load", "rows"}).description(""));
  }

  template <class Target>
  static void add_number(CLI::App& command, const char* names, Target& target, int least, int most,
                         const char* help) {
    command.add_option(names, target, help)
        ->type_name("N")
        ->check(CLI::Range(least, most).description(""));
  }

  void add_start() {
    CLI::App& command =
        add_local_command("start", "Start a cluster on this machine, creating it if need be",
                          start_.directory, [this] { return start(start_, format()); });
    add_number(command, "-n,--nodes", start_.nodes, 1, 64,
               "How many nodes (default: 2, or as many as it has)");
    add_number(command, "-p,--port", start_.port, 1024, 65000,
               "The proxy's port (default: as before, or a free one)");
    command.add_option("-c,--set", start_.settings, "A setting for each server that this starts")
        ->type_name("NAME=VALUE")
        ->allow_extra_args(false);
    command
        .add_option("--bindir", start_.bindir,
                    "PostgreSQL's programs (default: as before, or\n" GEOSHARD_PG_BINDIR ")")
        ->type_name("DIR");
    command.footer("The servers listen on 127.0.0.1 only, and ask for a random password.");
  }

  void add_stop() {
    add_local_command("stop", "Stop that cluster", stop_.directory, [this] {
      return stop(stop_, format());
    }).add_flag("--delete", stop_.deletes, "Delete all its data too");
  }

  void add_status() {
    add_proxy_command("status", "Show the nodes, the tables and transactions in doubt",
                      [this](Database& proxy) { return status(proxy, format()); })
        .footer("Exits with 4 if a node is down or cannot serve.");
  }

  void add_distribute() {
    CLI::App& command = add_proxy_command(
        "distribute", "Spread a table's rows over the nodes",
        [this](Database& proxy) { return distribute(proxy, distribute_, format()); });
    add_table(command, distribute_.table);
    const auto add = [&](const char* name, std::optional<std::string>& value, const char* type,
                         const char* help) {
      command.add_option(name, value, help)->type_name(type);
    };
    add("--geom-column", distribute_.geom_column, "NAME",
        "The column that places a row (default: the only one)");
    add_number(command, "--fragments", distribute_.fragments, 1, 10000,
               "How many fragments (default: by size)");
    add("--weight", distribute_.weight, "WEIGHT",
        "What to make equal: cost (default), bytes, rows or vertices");
    add("--method", distribute_.method, "METHOD", "hilbert (default), scanline or a function");
    add("--boundary", distribute_.boundary, "home|clone",
        "Store a row once (default), or in each fragment that it touches");
    add("--colocate-with", distribute_.colocate_with, "TABLE", "Take that table's cuts and nodes");
    command.add_option("--extent", distribute_.extent, "The area to cut (default: from the rows)")
        ->type_name("XMIN,YMIN,XMAX,YMAX")
        ->delimiter(',')
        ->type_size(4)
        ->expected(1)
        ->allow_extra_args(false);
    add_number(command, "--fill-factor", distribute_.fill_factor, 10, 100,
               "How full to make the pages, in percent");
    command.footer("The table is locked meanwhile. Ctrl-C leaves it as it was.");

    add_table(add_proxy_command(
                  "replicate", "Give each node a full copy of a table",
                  [this](Database& proxy) { return replicate(proxy, replicated_, format()); }),
              replicated_);
  }

  void add_rebalance() {
    CLI::App& command = add_proxy_command(
        "rebalance", "Move a table's fragments until the nodes are even",
        [this](Database& proxy) { return rebalance(proxy, rebalance_, format()); });
    add_table(command, rebalance_.table);
    command
        .add_option("--threshold", rebalance_.threshold, "The skew to get below (default: 0.05)")
        ->type_name("SHARE");
    add_measure(command, rebalance_.measure, "What to make even");
    command.add_flag("-n,--dry-run", rebalance_.is_dry_run, "Only show the moves");
    command.footer("Reads and writes go on meanwhile. After Ctrl-C, the finished moves stand.");
  }

  void add_check() {
    CLI::App& command =
        add_proxy_command("check", "Compare the proxy's catalog with what the nodes hold",
                          [this](Database& proxy) { return check(proxy, checked_, format()); });
    command.add_option("tables", checked_, "Only these tables")->type_name("");
    command.footer("Reads every row. Exits with 5 if it finds damage, else 4 if a node is down.");
  }

  void add_map() {
    CLI::App& command =
        add_proxy_command("map", "Draw a table's fragments as SVG, coloured by node",
                          [this](Database& proxy) { return map(proxy, map_, format()); });
    add_table(command, map_.table);
    command.add_option("-o,--output", map_.output, "Where to write it (default: standard output)")
        ->type_name("FILE");
    add_measure(command, map_.measure, "What the bars show");
    add_number(command, "--sample", map_.sample, 0, 1000000,
               "About how many rows to draw (default: 20000)");
    command.add_option("--caption", map_.caption, "A line at the foot, such as the data's credit");
  }

  CLI::App app_{"Runs and looks after geoshard, which is PostGIS on many servers.", "geoshard"};
  std::function<Exit()> action_;
  bool is_json_ = false;
  ConnectionOptions connection_;
  StartOptions start_;
  StopOptions stop_;
  DistributeOptions distribute_;
  std::string replicated_;
  RebalanceOptions rebalance_;
  std::vector<std::string> checked_;
  MapOptions map_;
};

Exit report(const Failure& failure, Format format) {
  std::string message = failure.what();
  while (message.ends_with('\n')) message.pop_back();
  print_message("geoshard: " + message);
  if (format == Format::kJson) {
    print_json({{{"error", message},
                 {"sqlstate", failure.sqlstate.empty() ? Value() : failure.sqlstate}}});
  }
  return failure.exit;
}

Exit run_command(int count, char** arguments) {
  CommandLine command_line;
  try {
    const Exit exit = command_line.run(count, arguments);
    if (!std::cout.flush()) throw Failure("cannot write to standard output");
    return exit;
  } catch (const Failure& failure) {
    return report(failure, command_line.format());
  } catch (const std::exception& error) {
    return report(Failure(error.what()), command_line.format());
  }
}

}  // namespace
}  // namespace geoshard::cli

int main(int count, char** arguments) {
  return static_cast<int>(geoshard::cli::run_command(count, arguments));
}
