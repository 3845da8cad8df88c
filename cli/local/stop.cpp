#include <iostream>

#include "cli/commands.hpp"
#include "cli/json.hpp"
#include "cli/local/cluster.hpp"
#include "cli/text.hpp"

namespace geoshard::cli {

Exit stop(const StopOptions& options, Format format) {
  const Path directory = cluster_directory(options.directory);
  if (!LocalCluster::is_at(directory)) {
    throw Failure(hinted("there is no cluster in " + directory.string(),
                         "Give the --directory that it was started with."));
  }
  bool was_running = false;
  {
    const LocalCluster cluster(directory);
    was_running = cluster.stop();
    if (options.deletes) cluster.erase();
  }
  // It stays if it holds files of the user's, or is a mount point.
  if (std::error_code ignored; options.deletes) std::filesystem::remove(directory, ignored);

  if (format == Format::kJson) {
    print_json({{{"directory", directory.string()},
                 {"was_running", was_running},
                 {"deleted", options.deletes}}});
  } else {
    std::cout << (was_running ? "The cluster has stopped." : "The cluster was not running.")
              << (options.deletes ? " Its data is deleted from " : " Its data is kept in ")
              << printable(directory.string()) << ".\n";
  }
  return Exit::kSuccess;
}

}  // namespace geoshard::cli
