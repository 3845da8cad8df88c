#include "node_functions/membership/handshake.hpp"

#include "extension/pg/bridge.hpp"
#include "extension/pg/remote/versions.hpp"

extern "C" {
#include <access/parallel.h>
#include <utils/guc.h>
}

namespace geoshard::node {
namespace {

char* installed_versions = nullptr;
char* required_version = nullptr;

/// The server applies a client's settings within its first transaction, so the catalog can be read.
bool is_greeting(GucSource source) {
  return source == PGC_S_CLIENT && OidIsValid(MyDatabaseId) && !IsParallelWorker();
}

pg::Versions own_versions() { return pg::Versions::here("geoshard_node"); }

bool report_versions(char** value, void** /*extra*/, GucSource source) SERVER_STYLE {
  if (!is_greeting(source)) return true;
  char* report = pg::entry([] { return strdup(own_versions().encode().c_str()); });
  if (report == nullptr) return false;
  free(std::exchange(*value, report));
  return true;
}

bool refuse_other_version(char** value, void** /*extra*/, GucSource source) SERVER_STYLE {
  if (!is_greeting(source)) return true;
  pg::entry([&] {
    const std::string request = *value;
    const size_t space = request.find(' ');
    const auto fault =
        pg::version_fault(request.substr(space + 1), own_versions(), request.substr(0, space));
    if (fault) throw Error(*fault);
  });
  return true;
}

}  // namespace

void install_handshake() noexcept {
  if (!process_shared_preload_libraries_in_progress) return;
  constexpr int kHidden = GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE;
  DefineCustomStringVariable(pg::kInstalledVersionsSetting,
                             "Tells a client that sets it the versions of library and extension.",
                             nullptr, &installed_versions, "", PGC_BACKEND, kHidden | GUC_REPORT,
                             report_versions, nullptr, nullptr);
  DefineCustomStringVariable(
      pg::kRequiredVersionSetting, "Refuses a client that sets it to another version.", nullptr,
      &required_version, "", PGC_BACKEND, kHidden, refuse_other_version, nullptr, nullptr);
}

}  // namespace geoshard::node
